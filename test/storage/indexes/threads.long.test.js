import { expect, test } from 'vitest'
import { openEnvironment } from '../../support/environments.js'
import { inThreads } from '../../support/threads.js'

/** Guests move between rooms of three beds, and take one of a few badges. Only the indexes tell them what is free. */
async function moveGuests({ env, assert, random }, { thread }) {
  const guests = await env.openDatabase('guests')
  const [byRoom, byBadge] = [guests.index('room'), guests.index('badge')]
  let moves = 0
  for (let round = 0; round < 200; round++) {
    const [guest, room, badge, ttlMs] = [random(30) + 1000 * (thread % 2), random(5), random(20), 1 + random(60)]
    moves += await env.transaction(async (txn) => {
      const sleepers = await byRoom.range({ gte: room, lte: room, txn }).toArray()
      for (const { value } of sleepers) assert.equal(value.room, room)
      assert.ok(sleepers.length <= 3, 'the room is too full')
      if (sleepers.length >= 3) return Number(await guests.delete(sleepers[0].key, { txn }))
      if (await byBadge.has(badge, { txn })) return 0
      await guests.put(guest, { room, badge }, { txn, ttlMs: round % 4 > 0 ? undefined : ttlMs })
      return 1
    })
    const badges = byBadge.keysSync().toArray()
    assert.equal(new Set(badges).size, badges.length)
  }
  return moves
}

test('threads that decide by what an index shows never overfill a room, while records expire', async () => {
  const env = await openEnvironment()
  const indexes = { room: { key: 'room' }, badge: { key: 'badge', unique: true } }
  await env.openDatabase('guests', { expiry: true, indexes })
  expect(Math.min(...(await inThreads(env, 3, moveGuests)))).toBeGreaterThan(10)
})
