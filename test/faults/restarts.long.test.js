import { expect, test } from 'vitest'
import { seedOr } from '../support/seeds.js'
import { inWarmWorker } from './rig/in-worker.js'

test.for([
  ['a dead holder', 'littleOfEverything', 11],
  ['a dead holder', 'queue', 61],
  ['a dead holder', 'hash', 61],
  ['a dead holder', 'bigValues', 61],
  ['a crash of the transaction actor', 'littleOfEverything', 3],
  ['a crash of group commit', 'littleOfEverything', 7],
  ['a crash of the buffer actor', 'littleOfEverything', 3],
])('%s in %s goes unnoticed, and nothing is applied twice', async ([blow, scenario, stride]) => {
  expect(
    await inWarmWorker('./restarts.js', 'restartEverywhere', blow, scenario, { seed: seedOr(1), stride }),
  ).toBeGreaterThan(10)
})
