import { spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, existsSync, readdirSync } from 'node:fs'
import { dirname } from 'node:path'
import { describe, expect, test } from 'vitest'
import { claimDirectory, connectToOwner, findOwner, ownerIsAlive } from '../../../src/runtime/ownership/index.js'
import { claimHere, LONG_NAME, newHome, startProcess, startThread } from './helpers.js'

const NEW_PID_NAMESPACE = ['unshare', '--pid', '--fork', '--kill-child']
const canUnshare = spawnSync(NEW_PID_NAMESPACE[0], [...NEW_PID_NAMESPACE.slice(1), 'true']).status === 0

/** Lets all claim at once, checks that the losers agree on the one winner, and returns the winner's index. */
async function race(rivals, home) {
  const pids = await Promise.all(rivals.map((rival) => rival.ask('pid')))
  const outcomes = await Promise.all(rivals.map((rival) => rival.ask('claim', home)))
  const winner = outcomes.findIndex((outcome) => outcome.claimed)
  const pid = pids[winner]
  expect(outcomes).toMatchObject(
    pids.map((own, i) => (i === winner ? { claimed: true } : { claimed: false, pid, sameProcess: own === pid })),
  )
  return winner
}

describe.each([
  ['a short path', 'env'],
  ['a long path', LONG_NAME],
])('on %s', (_, name) => {
  test('one of eight processes and threads wins, after a release or a kill', async () => {
    const home = newHome(name)
    const rivals = Array.from({ length: 8 }, (_, i) => (i < 6 ? startProcess() : startThread()))
    for (let round = 0; round < 60; round++) await rivals[await race(rivals, home)].ask('release')
    expect(readdirSync(home)).toEqual([])
    while (rivals.length > 0) await rivals.splice(await race(rivals, home), 1)[0].kill()
    await (await claimHere(home)).release()
    expect(readdirSync(home)).toEqual([])
  })

  test('threads that come and go never hold it together', async () => {
    const home = newHome(name)
    const holders = new Int32Array(new SharedArrayBuffer(4))
    const threads = Array.from({ length: 4 }, startThread)
    expect(await Promise.all(threads.map((thread) => thread.ask('churn', home, holders, 30)))).toEqual([1, 1, 1, 1])
  })

  test.each(['terminate', 'terminate while blocked', 'exit', 'throw', 'terminate its parent'])(
    'a blocked thread sees the owning thread end: %s',
    async (ending) => {
      const home = newHome(name)
      const [owner, watcher] = [startThread(), startThread()]
      const { address } = await owner.ask(ending === 'terminate its parent' ? 'claimInChild' : 'claim', home)
      if (ending === 'terminate while blocked') await owner.ask('block')
      expect(await watcher.ask('find', home)).toEqual({ claimed: false, pid: process.pid, sameProcess: true })
      expect(ownerIsAlive(address)).toBe(true)

      const noticed = watcher.ask('blockUntilDead', address)
      await (ending.startsWith('terminate') ? owner.kill() : owner.ask(ending))
      expect(await noticed).toBe(true)
      await claimHere(home)
    },
  )
})

describe('another process', () => {
  test.runIf(process.platform === 'linux')('still owns while stopped, even with its queue full', async () => {
    const home = newHome()
    const owner = startProcess()
    await owner.ask('claim', home)
    owner.child.kill('SIGSTOP')
    const expected = { claimed: false, pid: owner.child.pid, sameProcess: false }
    for (let i = 0; i < 600; i++) expect(await claimDirectory(home)).toEqual(expected)

    const connecting = connectToOwner(home)
    owner.child.kill('SIGCONT')
    const socket = await connecting
    await Promise.all([once(socket!, 'close').catch(() => undefined), owner.kill()])
    expect(await findOwner(home)).toBeUndefined()
  })

  test('leaves a socket behind when killed, which the next owner removes', async () => {
    const home = newHome()
    const owner = startProcess()
    const { address } = await owner.ask('claim', home)
    await owner.kill()
    expect(existsSync(address)).toBe(true)
    expect(await connectToOwner(home)).toBeUndefined()
    await claimHere(home)
    expect(existsSync(address)).toBe(false)
  })

  test.runIf(canUnshare)('with the same PID is not taken for this one, alive or dead', async () => {
    const home = newHome()
    const [first, second] = [startProcess(NEW_PID_NAMESPACE), startProcess(NEW_PID_NAMESPACE)]
    expect(await first.ask('claim', home)).toMatchObject({ claimed: true, pid: 1 })
    expect(await second.ask('pid')).toBe(1)
    expect(await second.ask('claim', home)).toEqual({ claimed: false, pid: 1, sameProcess: false })
    await first.kill()
    await expect.poll(() => findOwner(home)).toBeUndefined()
    expect(await second.ask('claim', home)).toMatchObject({ claimed: true, pid: 1 })
  })

  test.runIf(process.getuid?.() === 0)('of another user is told EACCES', async () => {
    const home = newHome()
    chmodSync(dirname(home), 0o755)
    const other = startProcess()
    await other.ask('become', 65534)
    expect(await other.ask('claim', home)).toMatchObject({ code: 'EACCES' })
    chmodSync(home, 0o777)
    await claimHere(home)
    expect(await other.ask('claim', home)).toMatchObject({ code: 'EACCES' })
    expect(await other.ask('find', home)).toMatchObject({ code: 'EACCES' })
  })
})
