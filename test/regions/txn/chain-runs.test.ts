import { expect, test } from 'vitest'
import { ChainRuns } from '../../../src/regions/txn/chain-runs.js'

test('records that follow each other take no more room than one', () => {
  const runs = new ChainRuns()
  for (let lsn = 8; lsn <= 80_000; lsn += 8) if (lsn !== 800) runs.add(lsn, lsn - 8)
  expect(JSON.stringify(runs).length).toBeLessThan(50)
  expect([792, 800, 808].map((lsn) => runs.includes(lsn))).toEqual([true, false, true])
  let count = 0
  for (; runs.last !== 0; count++) runs.dropLast(runs.last - 8)
  expect(count).toBe(9999)
})
