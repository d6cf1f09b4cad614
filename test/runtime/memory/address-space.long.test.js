// Bare scripts, which read their own size from /proc.
import { describe, expect, test } from 'vitest'
import { application } from '../../api/scripts.js'
import { runIn, runNode } from '../../support/application.js'

const PRELUDE = `import fs from 'node:fs'
  import { setTimeout as sleep } from 'node:timers/promises'
  import { open, openTemporary } from 'clowderdb'
  const mibOf = (field) => new RegExp(field + ':\\\\s+(\\\\d+)').exec(fs.readFileSync('/proc/self/status', 'utf8'))[1] / 1024
  `

describe.runIf(process.platform === 'linux')('address space and memory', () => {
  const FILL = `${PRELUDE}
    const all = []
    try {
      for (;;) all.push(await openTemporary())
    } catch (error) {
      console.log(error.code, /ulimit -v/.test(error.message))
    }
    await Promise.all(all.map(async (env) => (await env.openDatabase('db')).put(1, 1)))
    if (all.length > 0) {
      await Promise.all(all.splice(1).map((env) => env.close()))
      await openTemporary()
      console.log('room again')
    }`

  test.each([
    [2000, 'ENOMEM true\n'],
    [4500, 'ENOMEM true\nroom again\n'],
  ])('under a limit of %d MiB, open works until it is ENOMEM', async (limitMib, stdout) => {
    const { directory } = application({ 'main.js': FILL })
    const command = `ulimit -c 0; ulimit -v ${limitMib * 1024}; exec node main.js`
    expect(await runIn(directory, 'sh', ['-c', command])).toEqual({ status: 0, stdout, stderr: '' })
  })

  test('a closed cache goes back although its handles are kept, and many environments leave fork working', async () => {
    const { directory } = application({
      'main.js': `${PRELUDE}
        import { spawnSync } from 'node:child_process'
        import os from 'node:os'
        const env = await openTemporary({ cacheSize: 4 * 2 ** 30 })
        const db = await env.openDatabase('db')
        await db.put(1, 1)
        await db.range().next()
        const before = mibOf('VmSize')
        await env.close()
        while (mibOf('VmSize') > before - 3500) await sleep(10)

        const cacheSize = Math.ceil(os.totalmem() / 4)
        const all = []
        for (let count = 0; count < 12; count++) all.push(await openTemporary({ cacheSize }))
        console.log(db.name, env.home !== '', spawnSync('true').status)`,
    })
    expect(await runNode(directory, 'main.js')).toEqual({ status: 0, stdout: 'db true 0\n', stderr: '' })
  })
})
