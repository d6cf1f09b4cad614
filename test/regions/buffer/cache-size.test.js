import { open } from 'clowderdb'
import { expect, test } from 'vitest'
import { engineClientOf } from '../../../dist/src/api/internals.js'
import { cacheBounds, nextCacheBytes } from '../../../dist/src/regions/buffer/cache-size.js'
import { coded, openEnvironment, requestRestart } from '../../support/environments.js'

const MIB = 2 ** 20

/** Lets caches fill by turns until none may grow, in a process that uses `otherMib` besides. Returns their sizes in MiB. */
function fillByTurns(sizesMib, allowedMib, otherMib, availableMib = Infinity) {
  const sizes = sizesMib.map((size) => size * MIB)
  for (let before = ''; before !== (before = sizes.join());) {
    for (const [index, size] of sizes.entries()) {
      const residentBytes = sizes.reduce((sum, each) => sum + each, otherMib * MIB)
      sizes[index] = nextCacheBytes(size, {
        allowedBytes: allowedMib * MIB,
        residentBytes,
        availableBytes: availableMib * MIB,
      })
    }
  }
  return sizes.map((size) => size / MIB)
}

test('one cache takes about a quarter of the memory, and several share less than half evenly', () => {
  const [alone] = fillByTurns([64], 8192, 100)
  expect(alone / 2048).toBeCloseTo(1, 0.8)
  const four = fillByTurns([64, 64, 64, 64], 8192, 100)
  expect(Math.max(...four) / Math.min(...four)).toBeLessThan(1.15)
  expect(four.reduce((sum, size) => sum + size)).toBeLessThan(4096)
  expect(fillByTurns([alone, 64], 8192, 100)[1]).toBeGreaterThan(900)
})

test('caches hold back in a small container, beside a large heap, and on a machine that others have filled', () => {
  const tenants = Array.from({ length: 20 }, (_, others) => cacheBounds(512 * MIB, others).firstBytes / MIB)
  expect(fillByTurns(tenants, 512, 60).reduce((sum, size) => sum + size, 60)).toBeLessThan(512)
  expect(fillByTurns([8], 8192, 5000)).toEqual([64])
  expect(fillByTurns([64], 8192, 100, 500)).toEqual([64])
})

test('a default cache grows in place of evicting, keeps its size through a restart, and can be joined as 64 MiB', async () => {
  const env = await openEnvironment()
  const { frames } = engineClientOf(env).engine.pool
  // As in a process with little memory, so that little data makes it grow.
  frames.slabLimit = 16
  const db = await env.openDatabase('db')
  for (let key = 0; key < 30; key++) await db.put(key, Buffer.alloc(100_000))
  const { cacheSize, evictions } = env.bufferStat()
  expect([cacheSize > 3 * MIB, evictions]).toEqual([true, 0])
  requestRestart(env)
  expect(env.bufferStat().cacheSize).toBe(cacheSize)
  await (await open(env.home, { cacheSize: 64 * MIB })).close()
  await expect(open(env.home, { cacheSize: 32 * MIB })).rejects.toEqual(coded('EINVAL', /cacheSize/))
})
