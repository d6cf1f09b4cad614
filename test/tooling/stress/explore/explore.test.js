import { explore } from 'clowderdb/stress'
import { describe, expect, it } from 'vitest'
import { coded } from '../../../support/environments.js'
import { callsOf, expectSafe, failureOf, holds, twice, withRecords } from './scenes.js'

async function deposit({ db }, txn) {
  const balance = await db.get('balance', { txn })
  await db.put('balance', balance + 10, { txn })
}

const account = { setup: withRecords([['balance', 0]]), check: holds('balance', 20) }

describe('a lost update', () => {
  const racy = { ...account, tasks: twice((state) => deposit(state)) }

  it('is shown in its shortest order, with keys, values and lines', async () => {
    const { report, steps, message } = await failureOf(racy)
    const at = (line) => expect.stringMatching(new RegExp(`explore\\.test\\.js:${line}$`))
    expect(message).toBe('check returned false')
    expect(steps).toEqual([
      { task: 'ann', call: 'get', database: 'records', key: 'balance', site: at(7) },
      { task: 'bob', call: 'get', database: 'records', key: 'balance', site: at(7) },
      { task: 'bob', call: 'put', database: 'records', key: 'balance', site: at(8) },
      { task: 'ann', call: 'put', database: 'records', key: 'balance', site: at(8) },
    ])
    expect(report).toMatch(/bob +get records "balance" → 0 +\S+explore\.test\.js:7/)
    expect(report).toMatch(/ann +put records "balance" = 10 +\S+explore\.test\.js:8/)
  })

  it('is gone in a transaction, whose replay says that the order has changed', async () => {
    const mended = { ...account, tasks: twice((state) => state.env.transaction((txn) => deposit(state, txn))) }
    await expectSafe(mended)
    expect(await explore({ ...mended, replay: '0x1.1x3.0x2' })).toMatchObject({
      ok: true,
      warnings: [expect.stringContaining('no longer')],
    })
  })
})

it('finds a check and an act that are in two transactions', async () => {
  const isFree = async (db, txn) => !(await db.has('seat', { txn, forUpdate: true }))
  const take = async ({ db, notes }, guest, txn) => notes.push(await db.put('seat', guest, { txn }))
  const seat = { setup: withRecords(), check: ({ notes }) => notes.length === 1 }
  const apart = async (state, guest) => {
    if (await state.env.transaction((txn) => isFree(state.db, txn)))
      await state.env.transaction((txn) => take(state, guest, txn))
  }
  const together = (state, guest) =>
    state.env.transaction(async (txn) => (await isFree(state.db, txn)) && take(state, guest, txn))
  expect(callsOf(await failureOf({ ...seat, tasks: twice(apart) })).slice(0, 5)).toEqual([
    ...['ann begin', 'ann has', 'ann commit'],
    ...['bob begin', 'bob has'],
  ])
  await expectSafe({ ...seat, tasks: twice(together) })
})

it('finds write skew at snapshot, and none at serializable', async () => {
  const onCall = (isolation) => ({
    setup: withRecords(['ann', 'bob'].map((doctor) => [doctor, true])),
    tasks: twice(({ env, db }, doctor) =>
      env.transaction(async (txn) => (await db.count({ txn })) > 1 && db.delete(doctor, { txn }), { isolation }),
    ),
    check: async ({ db }) => expect(await db.count()).toBe(1),
  })
  expect((await failureOf(onCall('snapshot'))).error).toMatchObject({ actual: 0, expected: 1 })
  await expectSafe(onCall('serializable'))
})

describe('an effect that a retry repeats', () => {
  const mailing = (send) => (state) =>
    state.env.transaction(async (txn) => {
      send(txn, () => state.notes.push('mail'))
      await deposit(state, txn)
    })
  const [atOnce, afterCommit] = [mailing((_, mail) => mail()), mailing((txn, mail) => txn.afterCommit(mail))]
  const alone = { ...account, check: ({ notes }) => notes.length === 1 }

  it('is found where the tasks deadlock', async () => {
    const { report } = await failureOf({ ...account, tasks: twice(atOnce), check: ({ notes }) => notes.length === 2 })
    expect(report).toMatch(/waits[^]*throws DB_LOCK_DEADLOCK[^]*begin again/)
  })

  it('is found with no rival by provokeRetries', async () => {
    await expectSafe({ ...alone, tasks: { atOnce } })
    expect((await failureOf({ ...alone, tasks: { atOnce }, provokeRetries: true })).report).toContain('provokeRetries')
    await expectSafe({ ...alone, tasks: { afterCommit }, provokeRetries: true })
  })
})

it('finds a race that needs three tasks in one order', async () => {
  const passing =
    (...turns) =>
    async ({ db }) => {
      for (const turn of turns) await db.update('turn', (now) => (now === turn ? now + 1 : now))
    }
  const failure = await failureOf({
    setup: withRecords([['turn', 0]]),
    tasks: { a: passing(2, 4), b: passing(1, 5), c: passing(0, 3) },
    check: async ({ db }) => (await db.get('turn')) < 6,
  })
  expect(failure.steps.map(({ task }) => task).join('')).toBe('cbacab')
})

it('says who keeps a task from going on', async () => {
  const forgetful = ({ env, db }) => env.transaction((txn) => db.put(1, 1, { txn }).then(() => db.put(1, 2)))
  const { message, report } = await failureOf({ setup: withRecords(), tasks: { forgetful } })
  expect(message).toBe('"forgetful" can never go on')
  expect(report).toMatch(/put records 1 = 2: the transaction of "forgetful" holds it.*pass \{ txn \}/)
})

it('fails when the tasks never touch its environment', async () => {
  const { failure } = await explore({ setup: withRecords(), tasks: twice(() => {}) })
  expect(failure.message).toContain('nothing to explore')
})

it('rejects with what setup throws', async () => {
  const error = new Error('planted')
  await expect(explore({ setup: () => Promise.reject(error), tasks: { deposit } })).rejects.toBe(error)
})

it.each([
  [{ tasks: {} }, /a function for each task/],
  [{ tasks: { one: 1 } }, /a function for each task/],
  [{ setup: undefined }, /setup/],
  [{ maxSchedule: 1 }, /maxSchedules/],
  [{ replay: 'ann,bob' }, /replay/],
  [{ replay: '0x1.1x1' }, /tasks that it came from/],
  [{ environment: { ambiant: true } }, /ambient/],
  [{ environment: { deadlockPolicy: 'random' } }, /deadlockPolicy/],
])('refuses %j', async (options, pattern) => {
  await expect(explore({ ...account, tasks: { deposit }, ...options })).rejects.toEqual(coded('EINVAL', pattern))
})
