import { expect, test } from 'vitest'
import { application } from '../api/scripts.js'
import { runIn } from '../support/application.js'
import { seedOr } from '../support/seeds.js'
import { inWorker } from './rig/in-worker.js'

const run = (...job) => inWorker('./passing-trouble.js', ...job)

test('a full disk can be read, and a little room is enough to delete and get the space back', async () => {
  expect(await run('outlastFullDisk', 700_000 + 4099 * (seedOr(1) % 100), seedOr(1))).toBeGreaterThan(100)
})

test('a commit that did not wait for the disk, and finds no room there, stops the environment', async () => {
  expect(await run('failToWriteWeakCommit')).toMatch(/^DB_RUNRECOVERY.*ENOSPC/)
})

test('records that have expired do not keep a full disk from being read', async () => {
  expect(await run('readExpiredOnFullDisk')).toEqual([['kept'], ['kept']])
})

test.each(['data', 'log'])('the purge goes on after a failed read of a %s file', async (prefix) => {
  expect(await run('failReadInPurge', prefix)).toBe(0)
})

test.each(['logFiles', 'catalog'])('files that are open can be removed as on Windows: %s', async (scenario) => {
  expect(await run('runAsOnWindows', scenario, seedOr(1))).toEqual([])
})

test.skipIf(process.platform === 'win32')(
  'a process with no free descriptor still commits and checkpoints',
  async () => {
    const { directory } = application({
      'main.js': `import fs from 'node:fs'
      import { open } from 'clowderdb'
      const env = await open('data', { logFileSize: 16384, cacheSize: 2 ** 20 })
      const dbs = []
      for (let index = 0; index < 8; index++) dbs.push(await env.openDatabase('db' + index))
      const held = []
      function takeAll() {
        try { for (;;) held.push(fs.openSync('/dev/null', 'r')) } catch {}
      }
      for (let key = 0; key < 40; key++) {
        takeAll()
        const db = dbs[key % 8]
        await (key % 2 ? db.put(key, 'x'.repeat(50_000)) : db.putSync(key, 'x'.repeat(50_000)))
        if (key % 10 === 9) await env.checkpoint()
      }
      let bytes = 0
      for (let key = 0; key < 40; key++) bytes += dbs[key % 8].getSync(key).length
      for (const descriptor of held) fs.closeSync(descriptor)
      await env.locks.detect()
      console.log(bytes, env.actorStat()[0].restarts, (await env.verify()).problems.length)
      await env.close()`,
    })
    const outcome = await runIn(directory, 'sh', ['-c', 'ulimit -n 200; exec node main.js'])
    expect(outcome).toEqual({ status: 0, stdout: '2000000 0 0\n', stderr: '' })
  },
)
