import { test } from 'vitest'
import { checkSurvivesKills } from '../support/kill/harness.js'

const workload = (name) => new URL(`../support/kill/${name}-workload.js`, import.meta.url)

test('after kill -9 every acknowledged commit is there, and no partial one', () =>
  checkSurvivesKills(workload('records'), { seed: 2, rounds: 2, maxRunMs: 1000 }))

test('after kill -9 a database is either whole or gone, with its file', () =>
  checkSurvivesKills(workload('catalog'), { seed: 2, rounds: 2 }))

test('after kill -9 a sequence goes on past every number that it gave', () =>
  checkSurvivesKills(new URL('../support/kill/sequence-workload.js', import.meta.url), { rounds: 2 }))
