import { afterEach, expect, test, vi } from 'vitest'
import { LocalSite } from '../../dist/src/replication/protocol/local-site.js'
import { MemberChanges } from '../../dist/src/replication/protocol/member-changes.js'
import { weatherStorms } from './simulation/storm.js'

const FIRST_SEED = Number(process.env.SIMULATION_SEED ?? 1)
const SEEDS = Number(process.env.SIMULATION_SEEDS ?? 1000)

afterEach(() => vi.restoreAllMocks())

test(`${SEEDS} storms: one master in a generation, no acknowledged commit lost, convergence after healing`, () => {
  const totals = weatherStorms(FIRST_SEED, SEEDS)
  for (const total of Object.values(totals)) expect(total).toBeGreaterThan(SEEDS < 100 ? -1 : SEEDS / 2)
})

test('the simulation catches a master that changes the members again before its last change is settled', () => {
  vi.spyOn(MemberChanges.prototype, 'isSettled', 'get').mockReturnValue(true)
  expect(() => weatherStorms(1, 1000)).toThrow(/an acknowledged commit was lost|two masters/)
})

test('the simulation catches a site that votes twice in a generation', () => {
  vi.spyOn(LocalSite.prototype, 'isFreeToVote').mockReturnValue(true)
  expect(() => weatherStorms(1, 2000)).toThrow('two masters in generation')
})
