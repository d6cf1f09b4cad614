import { describe, expect, test } from 'vitest'
import { seedOr } from '../support/seeds.js'
import { inWarmWorker } from './rig/in-worker.js'

const FAULTS = [
  ['EIO once', 2],
  ['EIO lastingly', 3],
  ['ENOSPC once', 1],
  ['ENOSPC lastingly', 3],
  ['a short write', 3],
  ['a short write that fills the disk', 3],
]
const options = { seed: seedOr(1) }

describe.for(FAULTS)('%s, at one I/O in %i', ([fault, stride]) => {
  const fail = (what) => inWarmWorker('./disk-faults.js', what, fault, 'littleOfEverything', { ...options, stride })

  test('from creation to close', async () => {
    expect(await fail('failScenario')).toBeGreaterThan(Math.floor(40 / stride))
  })

  test('of a recovery', async () => {
    expect(await fail('failRecovery')).toBeGreaterThan(Math.floor(5 / stride))
  })
})

test('a disk that takes only half of each write does no harm', async () => {
  const sample = { ...options, stride: 12 }
  expect(
    await inWarmWorker('./disk-faults.js', 'failScenario', 'short writes', 'littleOfEverything', sample),
  ).toBeGreaterThan(2)
})
