import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { openEnvironment } from '../support/environments.js'
import { clowder } from '../tooling/cli/clowder.js'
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
  const refusal = expect.stringMatching(`DB_IN_USE.* process ${pid}\\b.*give \`waitMs\``)
  expect(outcomes.filter((outcome) => outcome !== 'owner')).toEqual(Array(7).fill(refusal))
  for (const { child } of racers) child.stdin.end()
  expect(await Promise.all(racers.map(({ closed }) => closed))).toEqual(Array(8).fill([0, null]))
})

test('the directory of a killed owner can be copied in each of the ways that the manual gives', async () => {
  const { directory, home } = application({
    'main.js': `import { open } from 'clowderdb'
      await (await (await open('data')).openDatabase('db')).put('key', 'value')
      process.kill(process.pid, 'SIGKILL')`,
  })
  await start(directory).closed
  const copies = ['cp', 'tar', 'filtered', 'recovered'].map((name) => path.join(directory, name))
  const commands = 'cp -R data cp && mkdir tar && tar cf data.tar -C data . && tar xf data.tar -C tar'
  execFileSync('sh', ['-c', commands], { cwd: directory, stdio: 'ignore' })
  fs.cpSync(home, copies[2], { recursive: true, filter: (file) => path.basename(file) !== '.owner' })
  expect(await clowder(['recover', '-h', home])).toMatchObject({ status: 0 })
  fs.cpSync(home, copies[3], { recursive: true })
  for (const copy of copies) {
    const env = await openEnvironment({}, copy)
    expect(await (await env.openDatabase('db')).get('key'), copy).toBe('value')
  }
})
