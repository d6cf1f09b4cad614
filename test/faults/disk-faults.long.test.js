import { describe, expect, test } from 'vitest'
import { seedOr } from '../support/seeds.js'
import { inWorker } from './rig/in-worker.js'

const FAULTS = [
  'EIO once',
  'EIO lastingly',
  'ENOSPC once',
  'ENOSPC lastingly',
  'a short write',
  'a short write that fills the disk',
]
const options = { seed: seedOr(1) }

describe.for(FAULTS)('%s at every I/O in turn', (fault) => {
  test('from creation to close', async () => {
    expect(await inWorker('./disk-faults.js', 'failScenario', fault, 'littleOfEverything', options)).toBeGreaterThan(40)
  })

  test('of a recovery', async () => {
    expect(await inWorker('./disk-faults.js', 'failRecovery', fault, 'littleOfEverything', options)).toBeGreaterThan(5)
  })
})

test('a disk that takes only half of each write does no harm', async () => {
  const sample = { ...options, stride: 12 }
  expect(
    await inWorker('./disk-faults.js', 'failScenario', 'short writes', 'littleOfEverything', sample),
  ).toBeGreaterThan(2)
})
