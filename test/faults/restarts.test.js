import { expect, test } from 'vitest'
import { seedOr } from '../support/seeds.js'
import { inWorker } from './rig/in-worker.js'

const restarts = (name, ...args) => inWorker('./restarts.js', name, ...args)

// A sample. `restarts.long.test.js` has more.
test('a restart at any point goes unnoticed, and nothing is applied twice', async () => {
  const options = { seed: seedOr(1), stride: 29 }
  expect(await restarts('restartEverywhere', 'a dead holder', 'littleOfEverything', options)).toBeGreaterThan(10)
})

test('an actor that keeps crashing ends in DB_RUNRECOVERY', async () => {
  expect(await restarts('keepCrashing')).toEqual({
    survived: 5,
    message: expect.stringMatching(/^DB_RUNRECOVERY.*keeps crashing.*lock actor crashed: crashed on purpose/),
  })
})

test('a restart frees the snapshot and thaws the file of work that it cuts off', async () => {
  expect(await restarts('cutOffWork')).toEqual({ retainedBy: 'checkpoint', problems: [] })
})

test('a step that only reads takes no mutex or latch before it says so, in any kind of database', async () => {
  expect(await restarts('unguardedReads')).toEqual([])
})

test('an unexpected error inside a step reaches its caller, and the engine restarts', async () => {
  expect(await restarts('overflowStack')).toEqual({ restarts: 3, problems: [] })
})
