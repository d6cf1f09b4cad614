import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { application } from '../../api/scripts.js'
import { ROOT, runIn } from '../../support/application.js'
import { scratchDirectory } from '../../support/environments.js'

const MODEL = process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission'
const dist = (file) => JSON.stringify(path.join(ROOT, 'dist', file))

/** Runs Node with the right to read the package and the application. Returns the lines that it prints. */
async function runRestricted(directory, args, ...variables) {
  const readable = [ROOT, fs.realpathSync(path.join(ROOT, 'node_modules')), fs.realpathSync(directory)]
  const node = [process.execPath, '--no-warnings', MODEL, ...readable.map((folder) => `--allow-fs-read=${folder}`)]
  const { stdout, stderr } = await runIn(directory, 'env', [...variables, ...node, ...args])
  expect(stderr).toBe('')
  return stdout.split('\n')
}

test("under Node's permission model the flags that are named suffice, and the engine's threads get no more", async () => {
  const { directory } = application({
    'nosy-disk.js': `import fs from 'node:fs'
      import { nodeFileSystem } from ${dist('src/runtime/fs/node-file-system.js')}
      export function createFileSystem() {
        try { fs.writeFileSync('forbidden', '') } catch {}
        return nodeFileSystem
      }`,
    'main.js': `import { open, openTemporary } from ${dist('index.js')}
      import { openOn } from ${dist('src/api/open.js')}
      const use = async (env) => {
        const db = await env.openDatabase('db')
        await db.put(1, 1)
        db.putSync(2, 2)
        await env.checkpoint()
        await env.close()
        return 'works'
      }
      const nosy = { url: new URL('nosy-disk.js', import.meta.url).href }
      const home = process.env.TMPDIR + '/clowderdb-temporary-' + process.pid + '-nosy'
      const openNosy = async () => ((await import('node:fs')).mkdirSync(home), openOn(nosy, home, {}, { isTemporary: true }))
      for (const opening of [openTemporary, openNosy, () => open(process.env.TMPDIR + '/data')]) {
        console.log(await opening().then(use, (error) => error.message))
      }`,
  })
  const temporary = path.join(fs.realpathSync(directory), 'tmp')
  fs.mkdirSync(temporary)
  const run = (...flags) => runRestricted(directory, [...flags, 'main.js'], `TMPDIR=${temporary}`)
  const [refusal] = await run()
  expect(refusal).toMatch(/^EACCES.*--allow-worker.*--allow-fs-write=/)
  const [plain, nosy, durable] = await run(...refusal.match(/--\S+/g))
  expect([plain, nosy, durable]).toEqual(['works', 'works', 'works'])
  expect(fs.existsSync(path.join(directory, 'forbidden'))).toBe(false)
})

test('under the model a durable environment needs only its own directory, and its syncs can fail', async () => {
  const { directory } = application({
    'main.js': `import fs from 'node:fs'
      import { open } from ${dist('index.js')}
      import { nodeFileSystem } from ${dist('src/runtime/fs/node-file-system.js')}
      const home = process.argv[2]
      const env = await open(home).catch((error) => (console.log(error.message), process.exit()))
      ;(await env.openDatabase('db')).putSync(1, 1)
      await env.close()
      const file = nodeFileSystem.open(home + '/file', true)
      const outcomeOf = async (sync) => (async () => sync())().then(() => 'synced', (error) => error.code)
      const syncBothWays = async () => console.log(await outcomeOf(() => file.sync()), await outcomeOf(() => file.syncInBackground()))
      fs.renameSync(home + '/file', home + '/moved')
      fs.writeFileSync(home + '/file', '')
      await syncBothWays()
      fs.unlinkSync(home + '/moved')
      await syncBothWays()`,
  })
  const parent = fs.realpathSync(scratchDirectory())
  const home = path.join(parent, 'data')
  const run = (...flags) => runRestricted(directory, [...flags, 'main.js', home])
  const [refusal] = await run()
  expect(refusal).toContain(`, and --allow-fs-read=${parent} if the directory is to be created`)
  fs.mkdirSync(home)
  const [replaced, removed] = await run(...refusal.split(', and')[0].match(/--\S+/g))
  // A release of Node that syncs descriptors under the model needs no name.
  expect([replaced, removed]).toEqual([expect.stringMatching(/^(ENOENT|synced) \1$/), 'synced synced'])
})

test('under the model a path that is too long for a socket is refused with the limit', async () => {
  const { directory } = application({
    'main.js': `import { open } from ${dist('index.js')}
      console.log(await open(process.argv[2]).then(() => 'works', (error) => error.message))`,
  })
  const parent = fs.realpathSync(scratchDirectory())
  const rights = ['--allow-worker', `--allow-fs-read=${parent}`, `--allow-fs-write=${parent}`]
  if (process.allowedNodeEnvironmentFlags.has('--allow-net')) rights.push('--allow-net')
  const [outcome] = await runRestricted(directory, [...rights, 'main.js', `${parent}/`.padEnd(80, 'x')])
  expect(outcome).toMatch(/^EACCES.*at most 79 bytes/)
})
