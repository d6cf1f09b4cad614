import { afterEach, expect, test, vi } from 'vitest'
import { LocalSite } from '../../src/replication/protocol/local-site.js'
import { weatherStorms } from './simulation/storm.js'

const FIRST_SEED = Number(process.env.SIMULATION_SEED ?? 1)
const SEEDS = Number(process.env.SIMULATION_SEEDS ?? 300)

afterEach(() => vi.restoreAllMocks())

test(`${SEEDS} storms: one master in a generation, no acknowledged commit lost, convergence after healing`, () => {
  expect(weatherStorms(FIRST_SEED, SEEDS).commits).toBeGreaterThan(0)
})

test('the simulation catches a site that votes twice in a generation', () => {
  vi.spyOn(LocalSite.prototype, 'isFreeToVote').mockReturnValue(true)
  // Only one storm in several hundred shows it, so the search starts near one that does.
  expect(() => weatherStorms(600, 1000)).toThrow('two masters in generation')
})
