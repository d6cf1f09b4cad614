import fs from 'node:fs'
import path from 'node:path'
import { pathToFileURL } from 'node:url'
import { expect, test } from 'vitest'
import { ROOT, runIn } from '../support/application.js'
import { scratchDirectory } from '../support/environments.js'
import { copyExamples, expectExamplesRun, NODE_24, NODES, README_EXAMPLE } from './examples.js'

const NPM_QUIET = ['--prefer-offline', '--no-audit', '--no-fund']

async function run(directory, program, ...args) {
  const { status, stdout, stderr } = await runIn(directory, program, args, { timeoutMs: 500_000 })
  expect(status, stdout + stderr).toBe(0)
  return stdout
}

/** A repository of the files as they are now, with nothing built or installed. */
async function freshRepository() {
  const repository = scratchDirectory()
  const files = await run(ROOT, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard')
  for (const file of files.split('\0').filter((file) => file && fs.existsSync(path.join(ROOT, file)))) {
    fs.cpSync(path.join(ROOT, file), path.join(repository, file))
  }
  await run(repository, 'git', 'init')
  await run(repository, 'git', 'add', '.')
  await run(repository, 'git', '-c', 'user.name=test', '-c', 'user.email=test@example.com', 'commit', '-m', 'All')
  return repository
}

/** Checks the examples, and a mistake, against the installed types. */
async function expectTypesFit(folder) {
  fs.writeFileSync(path.join(folder, 'readme.ts'), README_EXAMPLE)
  fs.writeFileSync(
    path.join(folder, 'typed.ts'),
    `import { open } from 'clowderdb'
    const db = await (await open('data')).openDatabase<string, number>('db')
    export const balance: number | undefined = db.getSync('alice')
    // @ts-expect-error The value must be a number.
    await db.put('alice', 'rich')`,
  )
  const options = ['--skipLibCheck', 'false', '--typeRoots', 'node_modules/@types']
  await run(ROOT, NODE_24, 'node_modules/typescript/bin/tsc', '--project', folder, ...options)
}

test('npm start moves money, and the total holds', async () => {
  expect(await run(ROOT, 'npm', 'start')).toMatch(/The total held: 100,000/)
})

// npm builds and packs it there, with fresh development tools. It does so on Node 24, since `npm ci` has done so on this one.
test("a git URL installs with types, and the README's example and the shop run on both Nodes", async () => {
  const project = scratchDirectory()
  fs.writeFileSync(path.join(project, 'package.json'), '{}')
  const onNode24 = ['env', `PATH=${path.dirname(NODE_24)}${path.delimiter}${process.env.PATH}`]
  await run(project, ...onNode24, 'npm', 'install', ...NPM_QUIET, `git+${pathToFileURL(await freshRepository())}`)
  const folder = copyExamples(project)
  await expectTypesFit(folder)
  for (const [, node] of NODES) await expectExamplesRun(folder, node)
})
