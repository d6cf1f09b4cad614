// The package as a user gets it. It needs the package registry, and the programs of .ci/tools.
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { manifest, ROOT, runIn, runNode } from '../support/application.js'
import { copyExamples, expectExamplesRun, NODES } from './examples.js'

const TOOLS = path.join(ROOT, '.ci/tools')
const scratch = fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-test-'))
const app = path.join(scratch, 'app')
let archive, levelInstall

async function succeed(directory, program, ...args) {
  const { status, stdout, stderr } = await runIn(directory, program, args)
  expect(status, stdout + stderr).toBe(0)
  return stdout
}

const install = (name) =>
  succeed(app, 'npm', 'install', '--ignore-scripts', '--omit=optional', '--prefer-offline', '--no-audit', name)
const tool = (name) => path.join(TOOLS, 'node_modules/.bin', name)

beforeAll(async () => {
  if (!fs.existsSync(path.join(TOOLS, 'node_modules'))) await succeed(TOOLS, 'npm', 'ci')
  // Packing in place would build again, under the other tests' feet.
  const staged = path.join(scratch, 'staged')
  for (const name of ['dist', 'README.md', 'LICENSE'])
    fs.cpSync(path.join(ROOT, name), path.join(staged, name), {
      recursive: true,
      filter: (file) => !file.endsWith('.compiled'),
    })
  fs.writeFileSync(path.join(staged, 'package.json'), JSON.stringify({ ...manifest, scripts: {} }))
  archive = path.join(staged, (await succeed(staged, 'npm', 'pack', '--silent')).trim())
  fs.mkdirSync(app)
  fs.writeFileSync(path.join(app, 'package.json'), '{}')
  await install(archive)
})

afterAll(() => fs.rmSync(scratch, { recursive: true, force: true }))

test('publint finds nothing', async () => {
  expect(await succeed(scratch, tool('publint'), 'run', archive, '--strict')).toMatch(/All good/)
})

test('every entry point has the right types under every resolution', async () => {
  expect(await succeed(scratch, tool('attw'), archive)).toMatch(/No problems found/)
})

test.each([
  ['module', "import { open } from 'clowderdb'; import { prometheusText } from 'clowderdb/metrics'"],
  ['commonjs', "const { open } = require('clowderdb'), { prometheusText } = require('clowderdb/metrics')"],
])('it runs from --input-type=%s with no install scripts and no optional packages', async (type, imports) => {
  const script = `${imports}
    open('${type}').then(async (env) => {
      const db = await env.openDatabase('db')
      await db.put('key', { list: [1] })
      console.log(await db.get('key'), prometheusText(env).includes('clowderdb_txn_commits_total'))
    })`
  const result = await runNode(app, `--input-type=${type}`, '-e', script)
  expect(result).toEqual({ status: 0, stdout: '{ list: [ 1 ] } true\n', stderr: '' })
  expect(await succeed(app, path.join(app, 'node_modules/.bin/clowder'), 'ls', '-h', type)).toMatch(/^db\b/m)
  for (const name of ['abstract-level', '@nats-io', 'msgpackr-extract']) {
    expect(fs.existsSync(path.join(app, 'node_modules', name)), name).toBe(false)
  }
})

test.for(NODES)("the README's example and the shop run on %s", ([, node]) => expectExamplesRun(copyExamples(app), node))

test.each([
  ['this Node', process.execPath],
  ['Node 24', tool('node')],
])('it runs under Jest with no configuration, on %s', async (_, node) => {
  await (levelInstall ??= install('abstract-level@3'))
  fs.copyFileSync(path.join(ROOT, 'test/package/jest/application.cjs'), path.join(app, 'application.test.js'))
  fs.copyFileSync(path.join(ROOT, 'test/runtime/clock/timed-calls.cjs'), path.join(app, 'timed-calls.cjs'))
  const { numPassedTests } = JSON.parse(await succeed(app, node, tool('jest'), '--json'))
  expect(numPassedTests).toBe(4)
})

test("it runs under Yarn's Plug'n'Play, from inside its zip file", async () => {
  const project = path.join(scratch, 'yarn')
  fs.mkdirSync(project)
  const write = (name, text) => fs.writeFileSync(path.join(project, name), text)
  write('package.json', JSON.stringify({ dependencies: { clowderdb: `file:${archive}` } }))
  write('yarn.lock', '')
  const settings = {
    npmRegistryServer: (await succeed(project, 'npm', 'config', 'get', 'registry')).trim(),
    globalFolder: path.join(scratch, 'yarn-cache'),
    enableImmutableInstalls: false,
    enableHardenedMode: false,
    enableScripts: false,
    enableTelemetry: false,
  }
  write('.yarnrc.yml', JSON.stringify(settings))
  const yarn = (...args) => succeed(project, tool('yarn'), ...args)
  await yarn('install')
  const program = `.then(async (env) => {
    const db = await env.openDatabase('db')
    await db.put('key', new Set([1]))
    console.log(await db.get('key'), await env.verify())
    await env.close()
  })`
  write('main.mjs', `import { open } from 'clowderdb'; open('data', { logArchive: 'archive' })${program}`)
  write('main.cjs', `require('clowderdb').open('data')${program}`)
  for (const main of ['main.mjs', 'main.cjs']) expect(await yarn('node', main)).toBe('Set(1) { 1 } { problems: [] }\n')
  // The command's `verify` runs on a pool of threads.
  expect(await yarn('clowder', 'verify', '-h', 'data')).toMatch(/problems found: 0/)
  expect(fs.existsSync(path.join(project, 'node_modules'))).toBe(false)
})
