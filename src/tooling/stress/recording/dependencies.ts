// A program's values do not say who wrote them, so dependencies come from times. A write holds its key's lock when it
// returns, which orders the writes of a key. A read has seen each write that had committed before it began, and none
// whose commit began after it ended. Where calls overlap, nothing is inferred. So every edge is true, however many
// transactions are missing, and a cycle is never an artefact.
import { cached } from '../../../common/lists.js'
import { READ_WRITE, WRITE_READ, WRITE_WRITE, type Dependency, type Edge } from '../history/graph.js'
import type { Interval, Stored } from '../trace/tracer.js'
import { spaceOf, type TimedCall, type TxnEntry } from './entries.js'
import type { Recording } from './recording.js'

/** A range with more written keys than this is compared only with the writes that are nearest in time. */
const MAX_KEYS_OF_RANGE = 32
const NEAREST_WRITES = 32
const LINKED_INDEX_WRITES = 4

/** What an edge is about. */
export interface Subject {
  readonly home: string
  readonly database: string
  readonly index: string | undefined
  readonly key: Stored
}

interface Write {
  readonly txn: number
  readonly subject: number
  readonly key: Stored
  /** At some moment between these it held the key's lock. They are equal unless it is unknown when. */
  readonly lockedFrom: number
  readonly lockedTo: number
  readonly calledAt: number
}

class Space {
  readonly byKey = new Map<Stored, Write[]>()
  readonly writes: Write[] = []
  keys: Stored[] = []

  sort(): void {
    const byTime = (a: Write, b: Write): number => a.lockedTo - b.lockedTo
    for (const writes of [this.writes, ...this.byKey.values()]) writes.sort(byTime)
    this.keys = [...this.byKey.keys()].sort()
  }
}

/** The index of the first item that passes a test which all after it pass too. */
function firstWhere<T>(items: readonly T[], test: (item: T) => boolean): number {
  let [low, high] = [0, items.length]
  while (low < high) {
    const middle = (low + high) >>> 1
    if (test(items[middle])) high = middle
    else low = middle + 1
  }
  return low
}

const isExact = ({ lockedFrom, lockedTo }: Write): boolean => lockedFrom === lockedTo

/** Which of a round's committed transactions must come before which. An edge's `key` is an index of `subjects`. */
export class Dependencies {
  readonly txns: TxnEntry[]
  readonly edges: Edge[] = []
  readonly subjects: Subject[] = []
  readonly #recording: Recording
  readonly #spaces = new Map<string, Space>()

  constructor(recording: Recording) {
    this.#recording = recording
    this.txns = recording.txns.filter(({ outcome }) => outcome === 'committed')
    this.#eachCall((txn, call) => call.record.hasWritten && this.#addWrite(txn, call))
    for (const [name, space] of this.#spaces) {
      space.sort()
      const isIndex = !name.endsWith(',null]')
      if (!isIndex) for (const writes of space.byKey.values()) this.#linkWrites(writes)
    }
    this.#eachCall((txn, call) => this.#linkReads(txn, call))
  }

  #eachCall(visit: (txn: number, call: TimedCall) => unknown): void {
    for (const [txn, { home, calls }] of this.txns.entries()) {
      for (const call of calls) {
        const database = this.#recording.databaseOf(home, call.record.database)
        // With `renumber`, a key names another record after each delete.
        if (database && !database.descriptor.renumber && !call.isUndone && !call.record.error) visit(txn, call)
      }
    }
  }

  #addWrite(txn: number, { record, from, to }: TimedCall): void {
    const { home, endFrom, id } = this.txns[txn]
    const database = record.database!
    const lockedFrom = id !== undefined && to < endFrom ? to : from
    const add = (index: string | undefined, key: Stored): void => {
      const space = cached(this.#spaces, spaceOf(home, database, index), () => new Space())
      const writes = cached(space.byKey, key, () => [])
      const subject = writes[0]?.subject ?? this.subjects.push({ home, database, index, key }) - 1
      const write = { txn, subject, key, lockedFrom, lockedTo: to, calledAt: from }
      writes.push(write)
      space.writes.push(write)
    }
    for (const key of record.keys ?? []) add(undefined, key)
    for (const [index, key] of this.#recording.indexKeysOf(home, record)) add(index, key)
  }

  #linkWrites(writes: Write[]): void {
    let lastExact: Write | undefined
    let since: Write[] = []
    for (const write of writes) {
      const earlier = isExact(write) ? [lastExact, ...since] : [lastExact, since.at(-1)]
      for (const each of earlier)
        if (each && each.lockedTo < write.lockedFrom) this.#link(each.txn, write.txn, WRITE_WRITE, write)
      if (isExact(write)) [lastExact, since] = [write, []]
      else since.push(write)
    }
  }

  #linkReads(txn: number, call: TimedCall): void {
    const { database, index, keys = [], range, covered = range, hasWritten, name } = call.record
    const { home } = this.txns[txn]
    const records = this.#spaces.get(spaceOf(home, database))
    // A scan's own keys are in its range. Those that an index leads to are not.
    const readsKeys = index === undefined ? !hasWritten && !range : name !== 'keys'
    for (const key of readsKeys ? keys : []) this.#linkRead(txn, call, records?.byKey.get(key))
    const space = index === undefined ? records : this.#spaces.get(spaceOf(home, database, index))
    if (space && covered)
      for (const key of keysIn(space, covered, call)) this.#linkRead(txn, call, space.byKey.get(key))
  }

  #linkRead(txn: number, call: TimedCall, writes: Write[] | undefined): void {
    if (!writes) return
    const [from, to] = windowOf(call)
    const at = firstWhere(writes, ({ lockedTo }) => lockedTo >= from)
    const near = writes.slice(Math.max(0, at - NEAREST_WRITES), at + NEAREST_WRITES).filter((each) => each.txn !== txn)
    const seen = near.filter((write) => this.txns[write.txn].endTo < from)
    const missed = near.filter((write) => (call.isDirty ? write.calledAt : this.txns[write.txn].endFrom) > to)
    // The writes of a record are linked in their order, so the nearest stands for the rest. An index key's are not.
    const count = this.subjects[writes[0].subject].index === undefined ? 1 : LINKED_INDEX_WRITES
    for (const write of seen.slice(-count)) this.#link(write.txn, txn, WRITE_READ, write)
    for (const write of missed.slice(0, count)) this.#link(txn, write.txn, READ_WRITE, write)
  }

  #link(from: number, to: number, dependency: Dependency, { subject }: Write): void {
    if (from !== to) this.edges.push({ from, to, dependency, key: subject, value: 0 })
  }
}

/** The data that it read is that of some moment between these. A write that changed nothing may have looked at either. */
function windowOf({ record, snapshot, from, to }: TimedCall): readonly [number, number] {
  if (!snapshot) return [from, to]
  return /^(put|delete|update|truncate|cursor\.(update|delete))/.test(record.name) ? [snapshot[0], to] : snapshot
}

function keysIn({ keys, writes }: Space, { low, high }: Interval, call: TimedCall): Iterable<Stored> {
  const start = firstWhere(keys, (key) => key >= low)
  const end = high === undefined ? keys.length : firstWhere(keys, (key) => key >= high)
  if (end - start <= MAX_KEYS_OF_RANGE) return keys.slice(start, end)
  const at = firstWhere(writes, ({ lockedTo }) => lockedTo >= windowOf(call)[0])
  const near = writes.slice(Math.max(0, at - NEAREST_WRITES), at + NEAREST_WRITES)
  const inRange = near.map(({ key }) => key).filter((key) => key >= low && (high === undefined || key < high))
  return new Set(inRange)
}
