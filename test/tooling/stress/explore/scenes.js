import { explore } from 'clowderdb/stress'
import { expect } from 'vitest'

/** A `setup` with one database of these records, and a list for the tasks' notes. */
export const withRecords =
  (records = [], options = {}) =>
  async ({ env }) => {
    const db = await env.openDatabase('records', options)
    for (const [key, value] of records) await db.put(key, value)
    return { env, db, notes: [] }
  }

export const twice = (task) => ({ ann: (state) => task(state, 'ann'), bob: (state) => task(state, 'bob') })

export const holds = (key, value) => async (state) => (await state.db.get(key)) === value

/** The calls of a failure, without their lines. */
export const callsOf = ({ steps }) => steps.map(({ task, call }) => `${task} ${call}`)

/** Finds a failure, and shows that its replay is the same order and fails in the same way. */
export async function failureOf(options) {
  const { ok, isExhaustive, failure } = await explore(options)
  expect({ ok, isExhaustive }).toEqual({ ok: false, isExhaustive: false })
  const again = await explore({ ...options, replay: failure.replay })
  expect(again).toMatchObject({ ok: false, schedules: 1, failure: { steps: failure.steps, replay: failure.replay } })
  return failure
}

export async function expectSafe(options) {
  const result = await explore(options)
  expect(result, result.failure?.report).toMatchObject({ ok: true, isExhaustive: true, warnings: [] })
  return result
}
