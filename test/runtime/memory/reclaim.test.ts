import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { expect, test, vi } from 'vitest'
import { Collecting } from '../../../src/runtime/memory/pacing.js'
import { collected, reclaim } from '../../../src/runtime/memory/reclaim.js'

/** The timers that `reclaim` has set. They run only when a test says so. */
const due = vi.hoisted(() => [] as Array<() => void>)
vi.mock('../../../src/runtime/clock.js', async (original) => ({
  ...(await original<object>()),
  setTimeout: (run: () => void) => (due.push(run), { unref: () => undefined }),
  clearTimeout: () => due.splice(0),
}))

setFlagsFromString('--expose-gc')
const collectGarbage = runInNewContext('gc') as () => void
const GIB = 2 ** 30

test('`collected` waits for the memory to be freed, and for no timer', async () => {
  const buffers = [new SharedArrayBuffer(8), new SharedArrayBuffer(8)]
  reclaim(buffers, GIB)
  let isCollected = false
  void collected().then(() => (isCollected = true))
  buffers.pop()
  collectGarbage()
  await new Promise((resolve) => setTimeout(resolve, 5))
  expect(isCollected).toBe(false)
  buffers.pop()
  await expect.poll(() => (collectGarbage(), isCollected)).toBe(true)
})

test('it gives up on memory that is still in use', async () => {
  const buffers = [new SharedArrayBuffer(8)]
  reclaim(buffers, GIB)
  const ended = collected()
  let timers = 0
  for (; due.length > 0; timers++) due.shift()!()
  await ended
  expect([timers, buffers.length]).toEqual([Collecting.Tries + 2, 1])
})
