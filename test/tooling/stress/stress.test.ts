import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { stress } from 'clowderdb/stress'
import { expect, it } from 'vitest'
import { coded, scratchDirectory } from '../../support/environments.js'
import { FAULTS } from './workloads/faulty.js'

const faulty = new URL('workloads/faulty.js', import.meta.url)
const small = { threads: 1, clients: 4, steps: 100, keys: 3, seed: 1 }
/** Without jitter, clients on a slow machine may each take whole turns of the event loop, and never overlap. */
const racing = { ...small, jitterMs: 2, steps: 50 }
const kindsOf = ({ violations }) => violations.map(({ kind }) => kind)

it('finds list-append clean at serializable, and exports its history and profile', async () => {
  const [history, profile] = ['history.json', 'profile.json'].map((name) => join(scratchDirectory(), name))
  const result = await stress({
    ...small,
    threads: 2,
    workload: 'list-append',
    jitterMs: 1,
    steps: 40,
    history,
    profile,
  })
  expect(result).toMatchObject({ ok: true, violations: [], steps: 320 })
  expect(result.checkedTransactions).toBeGreaterThan(320)
  expect(result.commits + result.aborts).toBeGreaterThanOrEqual(320)
  expect(JSON.parse(readFileSync(history, 'utf8'))).toHaveLength(2 * result.checkedTransactions)
  expect(JSON.parse(readFileSync(profile, 'utf8')).deadlockCount).toBe(result.deadlocks)
  const { p50, p95, p99, max } = result.latencyMs
  expect([0, p50, p95, p99, max].sort((a, b) => a - b)).toEqual([0, p50, p95, p99, max])
})

it('finds write skew at snapshot, and nothing worse', async () => {
  const result = await stress({ ...racing, workload: 'write-skew', isolation: 'snapshot' })
  expect(kindsOf(result)).toEqual(['G2'])
  expect(result.violations[0].witness).toHaveLength(4)
})

it('finds lost updates at read committed', async () => {
  expect(kindsOf(await stress({ ...racing, workload: 'list-append', isolation: 'readCommitted' }))).toContain(
    'lost-update',
  )
})

it("finds a read outside its transaction in a user's module", async () => {
  expect(kindsOf(await stress({ ...racing, workload: faulty, keys: FAULTS.forgottenTxn }))).toEqual(['invariant'])
})

it('stops at a step that throws, and says where', async () => {
  const { violations } = await stress({ threads: 1, seconds: 1000, workload: faulty, keys: FAULTS.throws })
  expect(violations).toEqual([
    { kind: 'error', message: 'planted', witness: expect.arrayContaining([expect.stringContaining('faulty.js:5')]) },
  ])
})

it('leaves a directory that has anything in it alone', async () => {
  const home = scratchDirectory()
  writeFileSync(join(home, 'precious'), '')
  await expect(stress({ home })).rejects.toEqual(coded('EINVAL', /not empty/))
  await expect(stress({ home: join(home, 'precious') })).rejects.toEqual(coded('EINVAL'))
  expect(readdirSync(home)).toEqual(['precious'])
})

it.each([
  [{ thread: 2 }, coded('EINVAL', /threads/)],
  [{ seconds: NaN }, coded('EINVAL', /seconds/)],
  [{ faults: ['kill-disk'] }, coded('EINVAL', /kill-thread/)],
  [{ faults: ['kill-process'], durability: 'none' }, coded('EINVAL', /durability/)],
  [{ history: 'history.json' }, coded('EINVAL', /list-append/)],
  [{ workload: 'list-append', history: join('no', 'such', 'folder.json') }, coded('ENOENT', /history/)],
  [{ profile: 'profile.txt' }, coded('EINVAL', /\.html/)],
  [{ workload: 'bnak' }, coded('ENOENT', /bank/)],
  [{ workload: new URL('../../support/seeds.js', import.meta.url) }, coded('EINVAL', /"step"/)],
])('refuses %j before it runs', async (options, error) => {
  await expect(stress(options)).rejects.toEqual(error)
})
