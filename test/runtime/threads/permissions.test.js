import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { application } from '../../api/scripts.js'
import { ROOT, runIn } from '../../support/application.js'

const MODEL = process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission'
const dist = (file) => JSON.stringify(path.join(ROOT, 'dist', file))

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
        await (await env.openDatabase('db')).put(1, 1)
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
  const readable = [ROOT, fs.realpathSync(path.join(ROOT, 'node_modules')), fs.realpathSync(directory)]
  async function run(...flags) {
    const node = [process.execPath, '--no-warnings', MODEL, ...readable.map((folder) => `--allow-fs-read=${folder}`)]
    const { stdout, stderr } = await runIn(directory, 'env', [`TMPDIR=${temporary}`, ...node, ...flags, 'main.js'])
    expect(stderr).toBe('')
    return stdout.split('\n')
  }
  const [refusal] = await run()
  expect(refusal).toMatch(/^EACCES.*--allow-worker.*--allow-fs-write=/)
  const [plain, nosy, durable] = await run(...refusal.match(/--\S+/g))
  expect([plain, nosy]).toEqual(['works', 'works'])
  expect(durable).toMatch(/^works$|^EACCES.*forbids fsync.*Run without --permission/)
  expect(fs.existsSync(path.join(directory, 'forbidden'))).toBe(false)
})
