import { isRetryable } from '../../../api/backend.js'
import { promised } from '../../../api/promised.js'
import { codeOf, messageOf } from '../../../common/errors.js'
import { systemClockUs } from '../../../runtime/clock.js'
import type { Jitter } from '../jitter.js'
import type { Journal } from '../journal.js'
import { Sites } from '../trace/sites.js'
import { rootOf, type CallKind, type TracedCall, type TracedDatabase } from '../trace/tracer.js'
import type { CallRecord, TracedTxn, Tracer } from '../trace/tracer.js'
import type { DatabaseEntry, TimedCall, TxnEntry } from './entries.js'

/** Leaving calls out can hide a cycle, but never makes one up. */
const MAX_CALLS_IN_TXN = 2000
const MAX_UNWRITTEN_ENTRIES = 1000

const RECORDED = new Set<CallKind>(['read', 'write', 'lock'])

/** One step of one client. */
export interface RunningStep {
  readonly client: number
  readonly index: number
  readonly jitter: Jitter | undefined
  /** They are written when the step ends, since a range fills its record in as it is read. */
  entries: TxnEntry[] | undefined
}

/** What a thread is doing for the run. It outlives a round, as the handles of a workload's modules do. */
export class ThreadRecording {
  /** Undefined if nothing is recorded. */
  journal: Journal | undefined = undefined
  readonly sites = new Sites()
  readonly currentStep: () => RunningStep | undefined
  /** Those that the journal has, and whether with their indexes. */
  #described = new Map<string, boolean>()
  readonly #listings: Array<Promise<void>> = []
  /** Those that have outlasted their steps. */
  readonly #late = new WeakSet<TxnEntry>()

  constructor(currentStep: () => RunningStep | undefined) {
    this.currentStep = currentStep
  }

  async endRound(): Promise<void> {
    await Promise.all(this.#listings.splice(0))
    this.#described = new Map()
    this.journal = undefined
  }

  /** For a transaction that has begun, or a call that is outside any. */
  add(entry: TxnEntry): void {
    const step = this.currentStep()
    if (step?.entries && step.entries.push(entry) > MAX_UNWRITTEN_ENTRIES) this.write(step)
  }

  /** Writes the step's entries, but for open ones, which follow when they end. */
  write(step: RunningStep, hasThrown = false, evenOpen = hasThrown): void {
    for (const entry of step.entries?.splice(0) ?? []) {
      if (hasThrown) entry.hasThrown = true
      if (entry.outcome !== 'open' || evenOpen) this.journal?.add(entry)
      if (entry.outcome === 'open') this.#late.add(entry)
    }
  }

  ended(entry: TxnEntry): void {
    if (this.#late.has(entry) || entry.client === undefined) this.journal?.add(entry)
  }

  describe(home: string, database: TracedDatabase): void {
    const { descriptor, isReadByIndex } = database
    const { journal } = this
    const name = home + descriptor.name
    const known = this.#described.get(name)
    if (known === true || known === isReadByIndex) return
    this.#described.set(name, isReadByIndex)
    const write = (indexes: DatabaseEntry['indexes']): void => journal?.add({ home, descriptor, indexes })
    if (known === undefined) write({})
    // The workload may have closed its handle.
    if (isReadByIndex) this.#listings.push(database.listIndexes().then(write, () => undefined))
  }
}

interface OpenTxn {
  readonly entry: TxnEntry
  snapshot: [number, number] | undefined
  /** Its own and its committed descendants'. */
  readonly calls: TimedCall[]
}

/** Records the calls of one handle, and delays them if the run has jitter. */
export class Recorder implements Tracer {
  readonly #thread: ThreadRecording
  readonly #home: string
  readonly #txns = new WeakMap<TracedTxn, OpenTxn>()
  readonly #timed = new WeakMap<CallRecord, TimedCall>()
  /** The snapshots that are known to have been taken. */
  readonly #taken = new WeakSet<object>()
  /** Through a session, a snapshot may be taken as late as the first call that reads it. */
  readonly #isInSession: boolean

  constructor(thread: ThreadRecording, home: string, isInSession: boolean) {
    this.#isInSession = isInSession
    this.#thread = thread
    this.#home = home
  }

  sites(): string[] | undefined {
    return this.#thread.journal && this.#thread.sites.current()
  }

  /**
   * Jitter delays a call's result, never the call: so calls keep their order, and the lock just taken is held for
   * longer. Only a commit is delayed itself.
   */
  run<R>(call: TracedCall, start: () => Promise<R>): Promise<R> {
    const jitter = this.#thread.currentStep()?.jitter
    const recorded = (): Promise<R> => {
      const end = this.#begin(call)
      return promised(start).then(
        (result) => (end(), jitter && isDelayedAfter(call) ? jitter.delay().then(() => result) : result),
        (error: unknown) => {
          end({ error })
          // As in the engine, a write that nobody awaits may lose without becoming an unhandled rejection.
          const hasLost = call.txn && (isRetryable(error) || this.#txns.get(call.txn)?.entry.endFrom !== Infinity)
          if (hasLost && call.kind !== 'commit') outcome.catch(() => undefined)
          throw error
        },
      )
    }
    const outcome: Promise<R> = jitter && call.kind === 'commit' ? jitter.delay().then(recorded) : recorded()
    return outcome
  }

  runSync<R>(call: TracedCall, start: () => R): R {
    const jitter = this.#thread.currentStep()?.jitter
    if (call.kind === 'commit') jitter?.block()
    const end = this.#begin(call)
    let result: R
    try {
      result = start()
    } catch (error) {
      end({ error })
      throw error
    }
    // A transaction may have to wait for its turn to begin.
    if (call.kind === 'begin' && result instanceof Promise) return result.then((txn: unknown) => (end(), txn)) as R
    end()
    // A range only begins here, and its async batches are delayed without blocking the thread.
    if (isDelayedAfter(call) && (call.txn || call.kind === 'fetch' || !call.record.range)) jitter?.block()
    return result
  }

  /** Returns what to call when it has ended. */
  #begin(call: TracedCall): (failure?: { error: unknown }) => void {
    const from = systemClockUs()
    const { kind, txn } = call
    if (kind === 'begin') return () => call.txn && this.#noteBeginning(call.txn, from)
    const open = txn && this.#txns.get(txn)
    if (open && kind === 'lockAhead') return () => void (open.snapshot && (open.snapshot[1] = systemClockUs()))
    if (open && (kind === 'commit' || kind === 'abort')) {
      if (!txn.parent) open.entry.endFrom = Math.min(from, open.entry.endFrom)
      return (failure) => this.#noteEnd(txn, open, kind === 'abort' ? 'aborted' : failure ? 'failed' : 'committed')
    }
    const fetched = kind === 'fetch' && this.#isInSession ? this.#timed.get(call.record) : undefined
    if (fetched) return () => void (fetched.to = systemClockUs())
    if (!RECORDED.has(kind) || !this.#thread.journal) return () => undefined
    if (call.database) this.#thread.describe(this.#home, call.database)
    const timed = this.#timed.get(call.record) ?? this.#noteCall(call, open, from)
    const lone = open ? undefined : this.#newEntry({ endFrom: from, calls: [timed] })
    return (failure) => {
      timed.to = systemClockUs()
      if (this.#isInSession && open?.snapshot && kind !== 'lock' && !this.#taken.has(open.snapshot)) {
        open.snapshot[1] = timed.to
        this.#taken.add(open.snapshot)
      }
      if (failure) call.record.error = codeOf(failure.error) ?? messageOf(failure.error).split('\n')[0]
      if (!lone) return
      lone.outcome = failure ? 'failed' : 'committed'
      lone.endTo = timed.to
      this.#thread.ended(lone)
    }
  }

  #newEntry(details: Partial<TxnEntry>): TxnEntry {
    const { client, index, entries } = this.#thread.currentStep() ?? {}
    const entry: TxnEntry = {
      home: this.#home,
      client: entries && client,
      step: index,
      outcome: 'open',
      endFrom: Infinity,
      endTo: 0,
      calls: [],
      ...details,
    }
    this.#thread.add(entry)
    return entry
  }

  #noteBeginning(txn: TracedTxn, from: number): void {
    const { id, name, isolation, sites } = txn
    const parent = txn.parent && this.#txns.get(txn.parent)
    const entry = this.#txns.get(rootOf(txn))?.entry ?? this.#newEntry({ id, name, isolation, sites })
    const snapshot = isolation === 'snapshot' ? (parent?.snapshot ?? [from, systemClockUs()]) : undefined
    this.#txns.set(txn, { entry, snapshot, calls: [] })
  }

  #noteCall({ record, txn }: TracedCall, open: OpenTxn | undefined, from: number): TimedCall {
    const timed: TimedCall = { record, from, to: Number.MAX_SAFE_INTEGER, snapshot: open?.snapshot }
    if (txn?.isolation === 'readUncommitted') timed.isDirty = true
    this.#timed.set(record, timed)
    if (!open || open.entry.calls.length === MAX_CALLS_IN_TXN) return timed
    open.entry.calls.push(timed)
    for (let child = txn; child?.parent; child = child.parent) this.#txns.get(child)?.calls.push(timed)
    return timed
  }

  #noteEnd(txn: TracedTxn, { entry, calls }: OpenTxn, outcome: TxnEntry['outcome']): void {
    if (txn.parent) {
      if (outcome !== 'committed') for (const call of calls) call.isUndone = true
    } else if (entry.outcome === 'open') {
      entry.outcome = outcome
      entry.endTo = systemClockUs()
      this.#thread.ended(entry)
    }
  }
}

const isDelayedAfter = ({ kind }: TracedCall): boolean => RECORDED.has(kind) || kind === 'fetch'
