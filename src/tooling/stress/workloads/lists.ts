import type { Database, Transaction } from '../../../api/types/index.js'
import type { Attempt, Operation } from '../history/history.js'
import type { BuiltInStepContext, BuiltInWorkload } from '../workload.js'
import { attemptsOf, clockMs, recorded } from './attempts.js'

/** After this many appends a slot moves on to a new list, so that reads, and so the history, stay small. */
const APPENDS_PER_LIST = 16
const MAX_OPERATIONS = 4

const listsIn = (db: Database) => db as Database<[round: number, key: number], number[]>

/** The reads and appends of one attempt. A slot is what `key()` picks; `cells` counts the appends to each. */
class Lists {
  constructor(
    readonly context: BuiltInStepContext,
    readonly txn: Transaction,
    readonly operations: Operation[],
  ) {}

  /** The slot's current list, and the next value for it if `toAppend`. */
  place(slot: number, toAppend: boolean): [key: number, value: number] {
    const { cells, keys, share } = this.context
    const count = Atomics.add(cells, slot, toAppend ? 1 : 0)
    return [
      Math.floor(count / APPENDS_PER_LIST) * keys + slot,
      (count % APPENDS_PER_LIST) * share.count + share.index + 1,
    ]
  }

  async load(key: number, forUpdate: boolean): Promise<number[]> {
    const { db, round } = this.context
    return (await listsIn(db).get([round, key], { txn: this.txn, forUpdate })) ?? []
  }

  async read(key: number): Promise<number[]> {
    const list = await this.load(key, false)
    this.operations.push(['r', key, list])
    return list
  }

  async append(key: number, list: number[], value: number): Promise<void> {
    this.operations.push(['append', key, value])
    await this.context.db.put([this.context.round, key], [...list, value], { txn: this.txn })
  }
}

/** The recorded attempts, and then a read of every list that they appended to. */
const history: BuiltInWorkload['history'] = async ({ db, records, round }) => {
  const attempts = attemptsOf<Operation>(records).sort((a, b) => a.startMs - b.startMs)
  const written = new Set<number>()
  for (const { operations } of attempts)
    for (const [action, key] of operations) if (action === 'append') written.add(key)
  const process = attempts.reduce((free, attempt) => Math.max(free, attempt.process + 1), 0)
  const final: Attempt = { process, outcome: 'ok', startMs: clockMs(), endMs: clockMs(), operations: [], final: true }
  for (const key of written) final.operations.push(['r', key, (await listsIn(db).get([round, key])) ?? []])
  return written.size > 0 ? [...attempts, final] : attempts
}

/** Random reads and appends. An append either reads its list first like any other, or locks it for update. */
export const listAppend: BuiltInWorkload = {
  history,
  async step(context) {
    const { key, random } = context
    const actions = ['read', 'read', 'read-append', 'append'] as const
    const plan = Array.from({ length: 1 + Math.floor(random() * MAX_OPERATIONS) }, () => {
      return { slot: key(), action: actions[Math.floor(random() * actions.length)] }
    })
    await recorded<Operation>(context, 'list-append', async (txn, operations) => {
      const lists = new Lists(context, txn, operations)
      for (const { slot, action } of plan) {
        const [at, value] = lists.place(slot, action !== 'read')
        const list = await (action === 'append' ? lists.load(at, true) : lists.read(at))
        if (action !== 'read') await lists.append(at, list, value)
      }
    })
  },
}

/** Each slot is a pair of lists. A transaction reads both and appends to one, like a doctor going off call. */
export const writeSkew: BuiltInWorkload = {
  history,
  async step(context) {
    const [slot, side] = [context.key(), context.random() < 0.5 ? 0 : 1]
    await recorded<Operation>(context, 'write-skew', async (txn, operations) => {
      const lists = new Lists(context, txn, operations)
      const [pair, value] = lists.place(slot, true)
      const both = [await lists.read(pair * 2), await lists.read(pair * 2 + 1)]
      await lists.append(pair * 2 + side, both[side], value)
    })
  },
}
