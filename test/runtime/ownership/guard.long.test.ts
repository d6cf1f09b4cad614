import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, readdirSync, realpathSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { expect, test } from 'vitest'
import { moveFolderElsewhere } from '../../../src/runtime/ownership/folder.js'
import { claimDirectory, connectToOwner, findOwner, ownerIsAlive } from '../../../src/runtime/ownership/index.js'
import { claimHere, newHome, startProcess } from './helpers.js'

const isLinux = process.platform === 'linux'
const NEW_NETWORK = ['unshare', '--net']
const canUnshare = spawnSync(NEW_NETWORK[0], [NEW_NETWORK[1], 'true']).status === 0
const removeFolder = (home: string) => rmSync(join(home, '.owner'), { recursive: true })

test.each(['.owner', '.owner/elected', 'the socket'])(
  'an owner keeps the directory and stays reachable when %s is removed',
  async (victim) => {
    const home = newHome()
    const claim = await claimHere(home)
    claim.server.on('connection', (socket) => socket.end('here'))
    rmSync(victim === 'the socket' ? claim.address : join(home, victim), { recursive: true })
    if (isLinux) expect(ownerIsAlive(claim.address)).toBe(true)
    expect(await claimDirectory(home)).toMatchObject({ claimed: false })
    await expect.poll(() => findOwner(home)).toMatchObject({ pid: process.pid })
    expect(await text((await connectToOwner(home))!)).toBe('here')
  },
)

test.skipIf(process.platform === 'win32')(
  'a paused owner is not taken for dead, whatever its socket answers',
  async () => {
    const home = newHome()
    const [owner, rival] = [startProcess(), startProcess()]
    await Promise.all([owner.ask('claim', home), rival.ask('refuseConnections')])
    owner.child.kill('SIGSTOP')
    expect(await rival.ask('claim', home)).toEqual({ claimed: false, pid: owner.child.pid, sameProcess: false })
    await owner.kill()
    expect(await rival.ask('claim', home)).toMatchObject({ claimed: true })
  },
)

test.runIf(canUnshare)(
  'a container with its own network is kept out, and an owner that it has displaced gives up',
  async () => {
    const home = newHome()
    const rival = startProcess(NEW_NETWORK)
    const claim = await claimHere(home)
    const lost = new Promise((resolve) => (claim.onLost = resolve))
    expect(await rival.ask('claim', home)).toMatchObject({ claimed: false, pid: process.pid })
    do removeFolder(home)
    while (!(await rival.ask('claim', home)).claimed)
    expect(await lost).toMatch(`process ${rival.child.pid} then opened the directory`)
    await claim.release()
    expect(await findOwner(home)).toMatchObject({ pid: rival.child.pid })
  },
)

test('a directory that has moved is still held, and its successor is free', async () => {
  const home = newHome()
  const claim = await claimHere(home)
  const lost = new Promise((resolve) => (claim.onLost = resolve))
  renameSync(home, `${home}.moved`)
  mkdirSync(home)
  expect(await claimDirectory(`${home}.moved`)).toMatchObject({ claimed: false })
  await claimHere(home)
  expect(await lost).toMatch(/was removed or moved .* another has taken its place/)
  await claim.release()
  expect(await findOwner(home)).toBeDefined()
  if (isLinux) expect(readdirSync(`${home}.moved`)).toEqual([])
})

test.skipIf(process.platform === 'win32')('the folder can be on another disk, and leaves nothing there', async () => {
  const home = newHome()
  expect(await moveFolderElsewhere(join(home, '.owner'))).toBe(true)
  const claim = await claimHere(home)
  const place = realpathSync(join(home, '.owner'))
  expect(await findOwner(home)).toMatchObject({ pid: process.pid })
  await claim.release()
  expect([readdirSync(home), existsSync(place)]).toEqual([[], false])
})
