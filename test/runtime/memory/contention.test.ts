import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { Control, Counter, Slot } from '../../../src/runtime/memory/control-layout.js'
import { Counters } from '../../../src/runtime/memory/counters.js'
import { Gauge } from '../../../src/runtime/memory/gauge.js'
import { Mutexes } from '../../../src/runtime/memory/mutexes.js'
import { Region } from '../../../src/runtime/memory/region.js'
import { Thread } from '../../../src/runtime/memory/thread.js'
import { coded } from '../../support/environments.js'
import { seedOr } from '../../support/seeds.js'

const SLOTS = [0, 1, 2].map((index) => Slot.FirstCaller + index)
const [MUTEX, SHARED] = [0, 1]
const LAYOUT = { mutex: 2, peak: 3, spare: 16, stride: 16 }

function setUp() {
  const control = Region.allocate(Control.Size)
  const words = new Int32Array(Region.allocate(1024))
  Object.assign(new Int32Array(control), { [Control.CallerState]: 1, [Control.SlotsUsed]: SLOTS.at(-1) + 1 })
  const members = SLOTS.map((slot) => {
    const thread = Object.assign(new Thread(control, slot), { epoch: 1 })
    const mutexes = new Mutexes(words, thread, Counter.LockRegion)
    return { thread, mutexes, gauge: new Gauge(words, mutexes, thread, LAYOUT) }
  })
  const counters = new Counters(members[0].thread)
  const counts = (clear = false) => ({
    wait: counters.read(Counter.LockRegion, clear),
    nowait: counters.read(Counter.LockRegion + 1, clear),
  })
  async function inThread(slot, job) {
    const workerData = {
      control,
      words,
      slot,
      counter: Counter.LockRegion,
      layout: LAYOUT,
      mutex: MUTEX,
      shared: SHARED,
      ...job,
    }
    return (await once(new Worker(new URL('contender.js', import.meta.url), { workerData }), 'message'))[0]
  }
  return { words, members, counts, inThread }
}

describe('a mutex', () => {
  test('names its owner, and counts only what it grants', () => {
    const { members, counts } = setUp()
    const [first, second] = members.map(({ mutexes }) => mutexes)
    first.lock(MUTEX)
    expect([second.tryLock(MUTEX), second.owner(MUTEX)]).toEqual([false, SLOTS[0]])
    first.unlock(MUTEX)
    expect([second.owner(MUTEX), second.tryLock(MUTEX), first.owner(MUTEX)]).toEqual([0, true, SLOTS[1]])
    second.unlock(MUTEX)
    first.uncounted(() => first.lock(MUTEX))
    expect(counts(true)).toEqual({ wait: 0, nowait: 2 })
    expect(counts()).toEqual({ wait: 0, nowait: 0 })
  })

  test('keeps threads apart, and counts each acquisition as a wait or a nowait', async () => {
    const { words, members, counts, inThread } = setUp()
    const [{ mutexes }] = members
    mutexes.lock(MUTEX)
    const done = Promise.all(SLOTS.slice(1).map((slot) => inThread(slot, { job: 'add', laps: 100_000 })))
    await expect.poll(counts).toEqual({ wait: 2, nowait: 1 })
    expect([mutexes.owner(MUTEX), words[SHARED]]).toEqual([SLOTS[0], 0])
    mutexes.unlock(MUTEX)
    await done
    expect([words[SHARED], counts().wait + counts().nowait]).toEqual([200_000, 200_001])
  })

  test.each([
    ['DB_RESTARTED', (thread) => thread.requestRestart()],
    ['DB_RUNRECOVERY', (thread) => thread.fail('a test')],
  ])('whose owner is gone ends its wait with %s', (code, stop) => {
    const [owner, waiter] = setUp().members
    owner.mutexes.lock(MUTEX)
    stop(owner.thread)
    expect(() => waiter.mutexes.lock(MUTEX)).toThrow(coded(code))
  })
})

describe('a gauge', () => {
  test('has the exact count, peak and limit, whichever thread raises and lowers it', () => {
    const step = fc.tuple(fc.nat(2), fc.constantFrom('raise', 'raise', 'raise', 'lower', 'lower', 'clear'))
    const property = fc.property(
      fc.integer({ min: 1, max: 12 }),
      fc.array(step, { size: 'medium' }),
      (limit, steps) => {
        const { members } = setUp()
        let [count, peak] = [0, 0]
        for (const [index, action] of steps) {
          const { gauge } = members[index]
          if (action === 'raise') {
            expect(gauge.raise(limit)).toBe(count < limit)
            count = Math.min(count + 1, limit)
          } else if (action === 'lower' && count > 0) {
            gauge.lower()
            count--
          }
          peak = Math.max(peak, count)
          expect(gauge.read(action === 'clear')).toEqual({ count, peak })
          if (action === 'clear') peak = count
        }
      },
    )
    fc.assert(property, { seed: seedOr(1), numRuns: 50 })
  })

  test('never passes its limit under contention, and loses no token', async () => {
    const { members, inThread } = setUp()
    const most = await Promise.all(SLOTS.map((slot) => inThread(slot, { job: 'hold', laps: 100_000, limit: 5 })))
    expect(Math.max(...most)).toBe(5)
    expect(members[0].gauge.read(false)).toEqual({ count: 0, peak: 5 })
  })
})
