import { open } from 'clowderdb'
import { stress } from 'clowderdb/stress'
import { expect, it } from 'vitest'
import { scratchDirectory } from '../../support/environments.js'
import { FAULTS } from './workloads/faulty.js'

const WORKLOADS = ['bank', 'list-append', 'write-skew', 'queue', 'locks']
const faulty = new URL('workloads/faulty.js', import.meta.url)

function expectClean({ violations, rerun, steps }) {
  expect(violations, rerun).toEqual([])
  expect(steps).toBeGreaterThan(0)
}

it.each(WORKLOADS)('%s is clean at serializable', async (workload) => {
  expectClean(await stress({ workload, seconds: 1.5, keys: 20, skew: 1 }))
})

it.each(['bank', 'list-append', 'queue'])('%s is clean while threads and processes are killed', async (workload) => {
  const result = await stress({ workload, seconds: 2, seed: 2, jitterMs: 1, faults: ['kill-thread', 'kill-process'] })
  expectClean(result)
  expect(result.killedThreads).toBeGreaterThan(0)
  expect(result.killedProcesses).toBeGreaterThan(0)
})

it('keeps a profile going while threads are killed', async () => {
  const file = `${scratchDirectory()}/profile.html`
  const result = await stress({
    seconds: 3,
    keys: 5,
    jitterMs: 1,
    faults: ['kill-thread'],
    profile: file,
    stacks: true,
  })
  expectClean(result)
  expect(result.profile.blockers[0]).toMatchObject({ name: 'transfer', site: expect.stringMatching(/bank\.[jt]s:\d+/) })
})

it('finds that the bank loses money at read committed', async () => {
  const { violations } = await stress({ isolation: 'readCommitted', keys: 3, steps: 100, jitterMs: 2 })
  expect(violations[0].message).toContain('an update was lost')
})

it('draws the same for the same seed, whatever the timing', async () => {
  async function drawsOf(options) {
    const home = scratchDirectory()
    const workload = new URL('workloads/draws.js', import.meta.url)
    await stress({ workload, home, threads: 2, clients: 2, steps: 25, ...options })
    const env = await open(home)
    const draws = [...(await env.openDatabase('stress')).rangeSync()]
    await env.close()
    return draws
  }
  const draws = await drawsOf({ seed: 1 })
  expect(draws).toHaveLength(100)
  expect(await drawsOf({ seed: 1, jitterMs: 1 })).toEqual(draws)
  expect(await drawsOf({ seed: 2 })).not.toEqual(draws)
})

it('reports a step that never ends, with the open transactions', async () => {
  const { violations } = await stress({ workload: faulty, keys: FAULTS.hangs, seconds: 2, lockTimeoutMs: 1 })
  expect(violations).toMatchObject([
    { kind: 'stuck', witness: expect.arrayContaining([expect.stringContaining('never ends')]) },
  ])
})

it('reports a thread that exits', async () => {
  const { violations } = await stress({ workload: faulty, keys: FAULTS.crashes, seconds: 1000 })
  expect(violations).toMatchObject([{ kind: 'error', message: expect.stringContaining('code: 3') }])
})

it('applies the isolation level to code that names none', async () => {
  const workload = new URL('../../../docs/examples/seats/workload.js', import.meta.url)
  const options = { workload, steps: 50, keys: 10, jitterMs: 2 }
  expectClean(await stress(options))
  expect((await stress({ ...options, isolation: 'snapshot', keys: 1, clients: 8 })).violations[0].message).toContain(
    'overbooked',
  )
})
