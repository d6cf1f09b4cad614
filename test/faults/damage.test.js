import { expect, test } from 'vitest'
import { seedOr } from '../support/seeds.js'
import { inWorker } from './rig/in-worker.js'

// A sample. `damage.long.test.js` has more.
test.for([
  ['damaged files are refused by name or do no harm', 'damageFiles', true],
  ['scrambled pages with checksums that fit give only coded errors', 'forge', true],
  ['scrambled log records with checksums that fit give only coded errors', 'forge', false],
])('%s', async ([, harm, isClosed]) => {
  const { refused } = await inWorker('./damage.js', harm, 'nested', { seed: seedOr(2), count: 15, isClosed })
  expect(refused).toBeGreaterThan(0)
})
