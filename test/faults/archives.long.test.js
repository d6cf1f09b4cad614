import { expect, test } from 'vitest'
import { scratchDirectory } from '../support/environments.js'
import { seedOr } from '../support/seeds.js'
import { inWarmWorker } from './rig/in-worker.js'

const seed = seedOr(1)

test('a power cut while the log is archived loses nothing that was archived, and archiving goes on', async () => {
  const states = await inWarmWorker('./archives.js', 'cutArchiving', scratchDirectory(), 'bigValues', seed, {
    stride: 3,
  })
  expect(states).toBeGreaterThan(30)
})

test('a restore gives the state after any step, and one that a power cut interrupts is refused or whole', async () => {
  expect(
    await inWarmWorker('./archives.js', 'cutRestore', scratchDirectory(), 'littleOfEverything', seed),
  ).toBeGreaterThan(30)
})
