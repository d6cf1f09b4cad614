import { expect, test } from 'vitest'
import { inheritedOptions } from '../../../dist/src/runtime/threads/inherited-options.js'
import { application } from '../../api/scripts.js'
import { runIn } from '../../support/application.js'

test.each([
  ['--require ./a.cjs --enable-source-maps -r b --import=tsx', '"--enable-source-maps"'],
  ['--experimental_loader "a b.mjs" --conditions "x \\"y\\""', '"--conditions" "x \\"y\\""'],
  [
    '--require "/my app/.pnp.cjs" -r other --experimental-loader file:///app/.pnp.loader.mjs',
    '"--require" "/my app/.pnp.cjs" "--experimental-loader" "file:///app/.pnp.loader.mjs"',
  ],
  ['--permission --allow-fs-read=/a', '"--permission" "--allow-fs-read=/a"'],
])('NODE_OPTIONS %s', (given, inherited) => {
  expect(inheritedOptions([], { NODE_OPTIONS: given, OTHER: 'x' }).env).toEqual({ NODE_OPTIONS: inherited, OTHER: 'x' })
})

test("of the command line, only permissions and Yarn's resolver go along", () => {
  const kept = ['--permission', '--allow-fs-read', '/a', '--allow-worker', '-r', './.pnp.cjs']
  expect(inheritedOptions(['--inspect', '-r', 'x', ...kept, '-e', 'code'], {}).execArgv).toEqual([
    ...kept,
    '--no-warnings',
  ])
})

test("a preload runs in the program alone, and Yarn's resolver in the engine's threads too", async () => {
  const { directory } = application({
    'preload.cjs': `console.log('preload'); process.chdir('.')`,
    '.pnp.cjs': `if (require('node:worker_threads').workerData === 'transaction') require('node:fs').writeSync(1, 'resolver\\n')`,
    'main.js': `import { open } from 'clowderdb'
      await (await open('data')).close()`,
  })
  const options = 'NODE_OPTIONS=--require ./preload.cjs --require ./.pnp.cjs'
  expect(await runIn(directory, 'env', [options, process.execPath, 'main.js'])).toEqual({
    status: 0,
    stdout: 'preload\nresolver\n',
    stderr: '',
  })
})
