import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { application, start } from './scripts.js'

test('of eight processes that race, some through a symlink, one owns the directory and the rest are told who', async () => {
  const { directory, home } = application({
    'main.js': `import { once } from 'node:events'
      import { open } from 'clowderdb'
      console.log('ready')
      await once(process.stdin, 'data')
      console.log(await open(process.argv[2]).then(() => 'owner', (error) => error.message))`,
  })
  fs.mkdirSync(home)
  fs.symlinkSync(home, path.join(directory, 'link'), 'junction')
  const racers = Array.from({ length: 8 }, (_, index) => start(directory, index % 2 ? 'data' : 'link'))
  await Promise.all(racers.map(({ line }) => line()))
  for (const { child } of racers) child.stdin.write('\n')
  const outcomes = await Promise.all(racers.map(({ line }) => line()))
  const { pid } = racers[outcomes.indexOf('owner')].child
  const refusal = expect.stringMatching(`DB_IN_USE.* process ${pid}\\b.*Close it there`)
  expect(outcomes.filter((outcome) => outcome !== 'owner')).toEqual(Array(7).fill(refusal))
  for (const { child } of racers) child.stdin.end()
  expect(await Promise.all(racers.map(({ closed }) => closed))).toEqual(Array(8).fill([0, null]))
})
