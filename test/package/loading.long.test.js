import fs from 'node:fs'
import path from 'node:path'
import { build } from 'esbuild'
import { expect, test } from 'vitest'
import { VERSION } from '../../src/common/version.js'
import { manifest, ROOT, runNode, scratchApplication } from '../support/application.js'
import { scratchDirectory } from '../support/environments.js'

const printed = (stdout) => ({ status: 0, stdout, stderr: '' })

test('the version that is compiled in is that of package.json', () => {
  expect(VERSION).toBe(manifest.version)
})

test('every entry point exports what is documented and no more, and require gets the very same module', async () => {
  const script = `
    for (const entry of ${JSON.stringify(Object.keys(manifest.exports).filter((entry) => !entry.endsWith('.json')))}) {
      const name = 'clowderdb' + entry.slice(1)
      const [required, imported] = [require(name), await import(name)]
      console.log(name, Object.keys(imported).filter((key) => imported[key] === required[key]).join(' '))
    }`
  const { stdout } = await runNode(scratchApplication(), '--input-type=commonjs', '-e', `(async () => {${script}})()`)
  expect(stdout.trim().split('\n').sort()).toEqual([
    'clowderdb ClowderError EID_BROADCAST EID_INVALID open openTemporary restore',
    'clowderdb/keyv KeyvClowder',
    'clowderdb/level ClowderLevel',
    'clowderdb/metrics PROMETHEUS_CONTENT_TYPE observeMetrics prometheusText',
    'clowderdb/profile writeProfile',
    'clowderdb/session ClowderSessionStore',
    'clowderdb/stress explore stress',
  ])
})

test('a second copy of the package joins the environment, unless it is of another version', async () => {
  const app = scratchApplication()
  for (const copy of ['twin', 'old']) {
    for (const name of ['index.cjs', 'lib', 'threads']) {
      fs.cpSync(path.join(ROOT, 'dist', name), path.join(app, copy, name), { recursive: true })
    }
  }
  const core = path.join(app, 'old/lib/core.cjs')
  fs.writeFileSync(core, fs.readFileSync(core, 'utf8').replace(/\bVERSION=\s*"[\d.]+"/, 'VERSION="0.0.1"'))
  const script = `
    import { open } from 'clowderdb'
    import twin from './twin/index.cjs'
    import old from './old/index.cjs'
    const [first, second] = [await open('data'), await twin.open('data')]
    const [a, b] = [await first.openDatabase('db'), await second.openDatabase('db')]
    const txn = first.begin()
    await a.put('key', { by: 'first' }, { txn })
    await second.transaction((txn) => b.get('key', { txn }), { noWait: true }).catch(({ code }) => console.log(code))
    await b.get('key', { txn }).catch(({ message }) => console.log(message))
    await txn.commit()
    await old.open('data').catch(({ code }) => console.log(code))
    await first.close()
    console.log(await b.get('key'), await second.verify())
    await second.close()`
  const { stdout, stderr } = await runNode(app, '--input-type=module', '-e', script)
  expect(stdout.split('\n'), stderr).toEqual([
    'DB_LOCK_NOTGRANTED',
    expect.stringMatching(/^EINVAL: .*another copy of clowderdb/),
    'DB_VERSION_MISMATCH',
    "{ by: 'first' } { problems: [] }",
    '',
  ])
})

test('with source maps on, a stack names the source files', async () => {
  const script = `
    import { open } from 'clowderdb'
    const env = await open('data')
    await (await env.openDatabase('db')).put(undefined, 1).catch(({ stack }) => console.log(stack))`
  const { stdout } = await runNode(scratchApplication(), '--enable-source-maps', '--input-type=module', '-e', script)
  expect(stdout).toMatch(/src[\\/]api[\\/]database\.ts:\d+/)
  expect(stdout).not.toMatch(/\.cjs/)
})

const APPLICATION = `
  import { open } from 'clowderdb'
  async function main() {
    const env = await open('data')
    const db = await env.openDatabase('db')
    await db.put('key', { stored: true })
    console.log(await db.get('key'))
    await env.close()
  }
  main().catch(({ message }) => console.log(message))`

const bundle = (app, outfile, options) =>
  build({
    stdin: { contents: APPLICATION, resolveDir: app },
    bundle: true,
    platform: 'node',
    outfile,
    logLevel: 'silent',
    ...options,
  })

test.each([
  ['esm', 'app.mjs'],
  ['cjs', 'app.cjs'],
])('in a moved %s bundle, open creates nothing and names the package to mark external', async (format, file) => {
  const elsewhere = scratchDirectory()
  await bundle(scratchApplication(), path.join(elsewhere, file), { format })
  expect(await runNode(elsewhere, file)).toEqual(printed(expect.stringMatching(/^ENOENT: .*'clowderdb' as external/)))
  expect(fs.readdirSync(elsewhere)).toEqual([file])
})

test('a bundle works with the package marked external', async () => {
  const app = scratchApplication()
  await bundle(app, path.join(app, 'app.cjs'), { format: 'cjs', external: ['clowderdb'] })
  expect(await runNode(app, 'app.cjs')).toEqual(printed('{ stored: true }\n'))
})
