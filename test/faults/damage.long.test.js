import { expect, test } from 'vitest'
import { seedOr } from '../support/seeds.js'
import { inWarmWorker } from './rig/in-worker.js'

const seed = seedOr(1)

test.for([
  ['bigValues', true],
  ['hash', true],
  ['nested', false],
])('damage to the files of %s (closed: %s) is refused by name or does no harm', async ([scenario, isClosed]) => {
  const outcomes = await inWarmWorker('./damage.js', 'damageFiles', scenario, { seed, count: 150, isClosed })
  expect(Math.min(outcomes.refused, outcomes.unharmed)).toBeGreaterThan(0)
})

test.for([
  ...['splitsAndMerges', 'bigValues', 'hash', 'sortedDuplicates', 'renumberedRecno', 'queue'].map((name) => [
    'pages',
    name,
  ]),
  ...['splitsAndMerges', 'bigValues', 'hash'].map((name) => ['log records', name]),
])('scrambled %s of %s, with checksums that fit, give only coded errors', async ([part, scenario]) => {
  const outcomes = await inWarmWorker('./damage.js', 'forge', scenario, { seed, count: 80, isClosed: part === 'pages' })
  expect(Math.min(outcomes.refused, outcomes.accepted)).toBeGreaterThan(0)
})
