import fs from 'node:fs'
import path from 'node:path'
import { pathToFileURL } from 'node:url'
import { expect, test } from 'vitest'
import { manifest, ROOT, runIn } from '../support/application.js'
import { scratchDirectory } from '../support/environments.js'

const EXAMPLE = /```js\n([^]*?)```/.exec(fs.readFileSync(path.join(ROOT, 'README.md'), 'utf8'))[1]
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

/** Installs the package in a new project, and compiles and runs the README's example there. */
async function expectExampleRuns(source) {
  const project = scratchDirectory()
  const write = (name, text) => fs.writeFileSync(path.join(project, name), text)
  write('package.json', '{ "type": "module" }')
  const tools = ['typescript', '@types/node'].map((name) => `${name}@${manifest.devDependencies[name]}`)
  await run(project, 'npm', 'install', ...NPM_QUIET, source, ...tools)

  write('example.ts', EXAMPLE)
  write(
    'typed.ts',
    `import { open } from 'clowderdb'
    const db = await (await open('data')).openDatabase<string, number>('db')
    export const balance: number | undefined = db.getSync('alice')
    // @ts-expect-error The value must be a number.
    await db.put('alice', 'rich')`,
  )
  const options = ['--strict', '--module', 'nodenext', '--target', 'es2022', '--types', 'node']
  await run(project, 'tsc', ...options, 'example.ts', 'typed.ts')
  expect(await run(project, process.execPath, 'example.js')).toBe('alice 70\nbob 30\n')
}

test('npm start moves money, and the total holds', async () => {
  expect(await run(ROOT, 'npm', 'start')).toMatch(/The total held: 100,000/)
})

// npm builds and packs it there, with fresh development tools.
test('a local git URL installs with types', async () => {
  await expectExampleRuns(`git+${pathToFileURL(await freshRepository())}`)
})
