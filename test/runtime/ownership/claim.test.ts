import { once } from 'node:events'
import { chmodSync, existsSync, mkdirSync, readdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { dirname, join, relative } from 'node:path'
import { text } from 'node:stream/consumers'
import { describe, expect, test } from 'vitest'
import { claimDirectory, connectToOwner, findOwner, inUseError } from '../../../src/runtime/ownership/index.js'
import { ownerIsAlive } from '../../../src/runtime/ownership/index.js'
import { routeBySymlink } from '../../../src/runtime/ownership/socket-path.js'
import { claimHere, LONG_NAME, newHome } from './helpers.js'

const OURSELVES = { claimed: false, pid: process.pid, sameProcess: true }

describe.each([
  ['a short path', 'env'],
  ['a long path with spaces and accents', LONG_NAME],
])('%s', (_, name) => {
  test('is owned from claim to release, and left empty', async () => {
    const home = newHome(name)
    expect(await findOwner(home)).toBeUndefined()
    expect(await connectToOwner(home)).toBeUndefined()
    expect(readdirSync(home)).toEqual([])

    const claim = await claimHere(home)
    expect(await findOwner(home)).toEqual(OURSELVES)
    expect(await claimDirectory(home)).toEqual(OURSELVES)
    expect(ownerIsAlive(claim.address)).toBe(true)
    expect(readdirSync(home)).toEqual(['.owner'])

    await claim.release()
    expect(ownerIsAlive(claim.address)).toBe(false)
    expect(await findOwner(home)).toBeUndefined()
    expect(readdirSync(home)).toEqual([])
  })

  test('is the same directory through a symlink or a relative path', async () => {
    const home = newHome(name)
    const link = join(dirname(home), 'link')
    symlinkSync(home, link)
    await claimHere(link)
    expect(await claimDirectory(home)).toEqual(OURSELVES)
    expect(await findOwner(link)).toEqual(OURSELVES)
    expect(await findOwner(relative('.', home))).toEqual(OURSELVES)
  })

  test('keeps its new owner when an old claim is released again', async () => {
    const home = newHome(name)
    const old = await claimHere(home)
    await old.release()
    const claim = await claimHere(home)
    await old.release()
    expect(await findOwner(home)).toEqual(OURSELVES)
    await claim.release()
    expect(ownerIsAlive(claim.address)).toBe(false)
  })

  test.runIf(process.platform === 'linux')('leaks no descriptor', async () => {
    const home = newHome(name)
    const cycle = async () => {
      const claim = await claimHere(home)
      await claimDirectory(home)
      await claim.release()
    }
    await cycle()
    const before = readdirSync('/proc/self/fd').length
    for (let i = 0; i < 20; i++) await cycle()
    await expect.poll(() => readdirSync('/proc/self/fd').length).toBeLessThanOrEqual(before)
  })
})

test('long paths that differ only at the end have their own owners', async () => {
  const first = newHome(`${LONG_NAME}1`)
  const second = `${first.slice(0, -1)}2`
  mkdirSync(second)
  for (const home of [first, second]) (await claimHere(home)).server.on('connection', (socket) => socket.end(home))
  for (const home of [first, second]) expect(await text((await connectToOwner(home))!)).toBe(home)
})

test('a symlink stands in for a long path where there is no /proc', async () => {
  const folder = newHome(LONG_NAME)
  const route = routeBySymlink(folder, 'socket')
  const server = createServer().listen(route.path)
  await once(server, 'listening')
  expect(readdirSync(folder)).toEqual(['socket'])
  server.close()
  route.close()
  expect(readdirSync(folder)).toEqual([])
  expect(existsSync(dirname(route.path))).toBe(false)
})

test('connections wait for the first handler, with what they sent', async () => {
  const home = newHome()
  const { server } = await claimHere(home)
  const early = (await connectToOwner(home))!
  early.write('early')
  await expect.poll(() => new Promise((resolve) => server.getConnections((_, count) => resolve(count)))).toBe(1)

  server.on('connection', (socket) => socket.once('data', (data) => socket.end(`got ${String(data)}`)))
  const late = (await connectToOwner(home))!
  late.write('late')
  expect(await Promise.all([text(early), text(late)])).toEqual(['got early', 'got late'])
})

test('release ends connections after their last words', async () => {
  const home = newHome()
  const claim = await claimHere(home)
  const [[accepted], client] = await Promise.all([once(claim.server, 'connection'), connectToOwner(home)])
  accepted.write('goodbye')
  await claim.release()
  expect(await text(client!)).toBe('goodbye')
})

test('what a power cut or a copy left is cleared, and the folder made private', async () => {
  const home = newHome()
  const folder = join(home, '.owner')
  const [elected, loser] = ['a'.repeat(16), 'b'.repeat(16)]
  mkdirSync(join(folder, 'elected'), { recursive: true })
  mkdirSync(join(folder, `${loser}.ballot`))
  chmodSync(folder, 0o777)
  for (const file of [elected, `elected/${elected}`, 'elected/.DS_Store', `${loser}.ballot/${loser}`]) {
    writeFileSync(join(folder, file), '')
  }
  expect(await findOwner(home)).toBeUndefined()
  const claim = await claimHere(home)
  expect(statSync(folder).mode & 0o777).toBe(0o700)
  await claim.release()
  expect(readdirSync(home)).toEqual([])
})

test('a path that is no directory has no owner and cannot be claimed', async () => {
  const home = newHome()
  writeFileSync(join(home, 'file'), '')
  for (const path of [join(home, 'missing'), join(home, 'file')]) {
    expect(await findOwner(path)).toBeUndefined()
    await expect(claimDirectory(path)).rejects.toMatchObject({ name: 'ClowderError', code: 'ENOENT' })
  }
})

test('DB_IN_USE names the directory, the process and the way out', () => {
  const error = inUseError('/data/shop', { claimed: false, pid: process.pid + 1, sameProcess: false })
  expect(error.code).toBe('DB_IN_USE')
  expect(error.message).toMatch(new RegExp(`"/data/shop" is open in process ${process.pid + 1},.*shared: true`))
  expect(inUseError('/data/shop', { ...OURSELVES, claimed: false, sameProcess: false }).message).toMatch(/container/)
})
