import { afterEach, expect, test, vi } from 'vitest'
import { LocalSite } from '../../dist/src/replication/protocol/local-site.js'
import { weatherStorm, weatherStorms } from './simulation/storm.js'

afterEach(() => vi.restoreAllMocks())

test('groups of 3 and 5 keep every acknowledged commit through loss, partitions and crashes', () => {
  const totals = weatherStorms(1, 30)
  expect(totals.commits).toBeGreaterThan(3000)
  expect(totals.generations).toBeGreaterThan(60)
  expect(totals.installs).toBeGreaterThan(10)
})

test('a seed replays its run exactly', () => {
  expect(weatherStorm(7).machines.map(({ reports }) => reports)).toEqual(
    weatherStorm(7).machines.map(({ reports }) => reports),
  )
})

test('the simulation catches a site that votes for a log behind its own', () => {
  vi.spyOn(LocalSite.prototype, 'acceptsLog').mockReturnValue(true)
  expect(() => weatherStorms(1, 300)).toThrow('an acknowledged commit was lost')
})
