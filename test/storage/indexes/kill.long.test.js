import { test } from 'vitest'
import { checkSurvivesKills } from '../../support/kill/harness.js'

test('after kill -9 each index is whole or absent, and each record has its expiry time', () =>
  checkSurvivesKills(new URL('indexes-workload.js', import.meta.url), { rounds: 3, maxRunMs: 900 }))
