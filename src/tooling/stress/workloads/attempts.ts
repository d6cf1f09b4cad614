import type { Transaction } from '../../../api/types/index.js'
import { nowMs } from '../../../runtime/clock.js'
import type { Attempt } from '../history/history.js'
import type { BuiltInStepContext } from '../workload.js'

/** An attempt is noted before its commit begins, so that whatever a later read shows has a known source. */
type Note<Op> =
  | [event: 'commit' | 'abort', process: number, atMs: number, startMs: number, operations: Op[]]
  | [event: 'committed' | 'failed', process: number, atMs: number]

const ROLL_BACK = new Error('rolled back on purpose')
const ROLL_BACK_SHARE = 0.05

/** The shared clock in whole microseconds, which keeps the notes short. */
export const clockMs = (): number => Math.floor(nowMs() * 1000) / 1000

/** Runs a transaction, rolling a few back on purpose, and notes each attempt with the operations that `work` lists. */
export async function recorded<Op>(
  { env, record, random, process }: BuiltInStepContext,
  name: string,
  work: (txn: Transaction, operations: Op[]) => Promise<void>,
): Promise<void> {
  const note: (note: Note<Op>) => void = record
  const rollsBack = random() < ROLL_BACK_SHARE
  const attempt = async (txn: Transaction): Promise<void> => {
    const startMs = clockMs()
    const operations: Op[] = []
    let event: 'commit' | 'abort' = 'abort'
    try {
      await work(txn, operations)
      if (rollsBack) throw ROLL_BACK
      event = 'commit'
    } finally {
      note([event, process, clockMs(), startMs, operations])
    }
  }
  try {
    await env.transaction(attempt, { name })
    note(['committed', process, clockMs()])
  } catch (error) {
    note(['failed', process, clockMs()])
    if (error !== ROLL_BACK) throw error
  }
}

/** A commit that is followed by another attempt has failed. One that is followed by nothing has an unknown outcome. */
export function attemptsOf<Op>(records: unknown[]): Array<Attempt<Op>> {
  const attempts: Array<Attempt<Op>> = []
  const latest = new Map<number, Attempt<Op>>()
  for (const note of records as Array<Note<Op>>) {
    const [event, process, atMs] = note
    const previous = latest.get(process)
    if (previous?.outcome === 'info') {
      previous.outcome = event === 'committed' ? 'ok' : 'fail'
      previous.endMs = note.length === 3 ? atMs : note[3]
    }
    if (note.length === 3) continue
    const [, , , startMs, operations] = note
    const attempt: Attempt<Op> = {
      process,
      outcome: event === 'abort' ? 'fail' : 'info',
      startMs,
      endMs: atMs,
      operations,
    }
    latest.set(process, attempt)
    if (operations.length > 0) attempts.push(attempt)
  }
  return attempts
}
