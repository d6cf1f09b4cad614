import { test } from 'vitest'
import { checkSurvivesKills } from '../../support/kill/harness.js'

test('after kill -9 every kind has each acknowledged commit, and no partial one', () =>
  checkSurvivesKills(new URL('kinds-workload.js', import.meta.url), { seed: 2, rounds: 5, maxRunMs: 1200 }))
