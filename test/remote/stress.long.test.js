import { stress } from 'clowderdb/stress'
import { expect, test } from 'vitest'
import { coded } from '../support/environments.js'

const SMALL = { processes: 2, threads: 2, clients: 2, keys: 4, seed: 18 }

test('stress finds an anomaly between two processes', async () => {
  const options = { ...SMALL, clients: 1, keys: 2, steps: 100_000, jitterMs: 2 }
  const result = await stress({ ...options, workload: 'write-skew', isolation: 'snapshot' })
  expect(result).toMatchObject({ violations: [{ kind: 'G2' }], rerun: expect.stringContaining('--processes 2') })
  await expect(stress({ processes: 3, threads: 2 })).rejects.toEqual(coded('EINVAL', /each process needs a thread/))
})

test('a history of several processes stays serializable while they are killed', async () => {
  const result = await stress({ ...SMALL, workload: 'list-append', faults: ['kill-process'], seconds: 1 })
  expect(result.violations).toEqual([])
  expect([result.killedProcesses > 0, result.checkedTransactions > 0]).toEqual([true, true])
})
