import { test } from 'vitest'
import { checkSurvivesKills } from '../../support/kill/harness.js'

test('after kill -9 every kind has each acknowledged commit, and no partial one', () =>
  checkSurvivesKills(new URL('kinds-workload.js', import.meta.url), { rounds: 1 }))
