import { codeOf } from '../../common/errors.js'
import type { Txn } from '../../regions/txn/txn.js'
import { nowMs } from '../../runtime/clock.js'
import { Count, Doing } from './recorder-layout.js'
import { bucketOf } from './tally.js'
import { Trace, type Runs } from './trace.js'
import type { TraceSink } from './trace-sink.js'
import type { TransactionKind } from './transaction-kind.js'

const SLOW_HOLD_MS = 3

const FAILURES: Record<string, Count | undefined> = {
  DB_LOCK_DEADLOCK: Count.Deadlocks,
  DB_SNAPSHOT_CONFLICT: Count.Conflicts,
  DB_LOCK_TIMEOUT: Count.Timeouts,
}

/** Counts a top-level transaction, from the call that starts it through all its attempts. */
export class TransactionRun {
  /** The present attempt. */
  txn: Txn | undefined = undefined
  trace: Trace | undefined = undefined
  private readonly tracer: TraceSink
  /** Its kind in the statistics, and in the profile under which it started. */
  private readonly standing: TransactionKind | undefined
  private readonly profiled: TransactionKind | undefined
  private readonly serial: number
  private readonly runs: Runs
  /** Whether `transaction` runs it, and so ends it. */
  private readonly hasWork: boolean
  /** Only a sample is timed. It stands for `weight` transactions, and its time has been counted up to `countedMs`. */
  private readonly sample: { weight: number; startMs: number; countedMs: number } | undefined = undefined
  private slot = 0
  /** A bit for each `Count` of a failure that the present attempt has had. */
  private failures = 0

  constructor(
    tracer: TraceSink,
    standing: TransactionKind | undefined,
    profiled: TransactionKind | undefined,
    runs: Runs,
    hasWork: boolean,
  ) {
    this.tracer = tracer
    this.standing = standing
    this.profiled = profiled
    this.serial = tracer.serial
    this.runs = runs
    this.hasWork = hasWork
    const kind = (profiled ?? standing)!
    const weight = kind.takeWeight()
    if (weight === 0) return
    const startMs = nowMs()
    this.sample = { weight, startMs, countedMs: startMs }
    kind.noteSample(startMs)
    if (profiled) tracer.watch.noteTime(startMs)
  }

  attempt(txn: Txn): Trace | undefined {
    const { tracer, profiled, sample } = this
    const isRetry = this.txn !== undefined
    if (sample) tracer.slots.noteSeen(txn.slot, isRetry ? nowMs() : sample.startMs)
    this.txn = txn
    this.failures = 0
    tracer.runs[(this.slot = txn.slot)] = this
    this.trace = undefined
    if (!profiled || !tracer.records(this.serial)) return undefined
    tracer.slots.noteCounted(txn.slot, txn.id, profiled.row)
    // A retry is rare, and already part of some trouble.
    if (sample || isRetry) this.trace = new Trace(tracer, profiled, txn, this.runs)
    return this.trace
  }

  /** Before the attempt's commit or abort. */
  beginEnding(): void {
    this.trace?.beginEnding(!this.hasWork)
  }

  addWait(ms: number): void {
    this.add(Count.WaitMs, ms)
  }

  /** For any error of a call in its tree. */
  noteFailure(error: unknown, { conflict }: Txn): void {
    const failure = FAILURES[codeOf(error) ?? '']
    if (failure === undefined || this.failures & (1 << failure)) return
    this.failures |= 1 << failure
    this.add(failure, 1)
    if (failure !== Count.Conflicts || !conflict || !this.profiled || !this.tracer.records(this.serial)) return
    const [fileId, key] = [conflict.fileId, Buffer.from(conflict.key.content()).toString('latin1')]
    this.tracer.notice({ kind: 'conflict', row: this.profiled.row, stack: this.trace?.stack ?? 0, fileId, key })
  }

  endAttempt(hasCommitted: boolean, txn: Txn): void {
    const { tracer, sample } = this
    if (tracer.runs[this.slot] === this) tracer.runs[this.slot] = undefined
    if (this.trace) this.trace.end()
    else if (this.profiled && tracer.slots.isWanted(this.slot, txn.id)) this.endUnfollowed(this.profiled, txn.id)
    this.add(hasCommitted ? Count.Commits : Count.Aborts, 1)
    if (hasCommitted && txn.writer !== 0) this.add(Count.Writes, 1)
    if (!sample) return
    const { weight, startMs, countedMs } = sample
    const atMs = (sample.countedMs = nowMs())
    this.add(Count.TotalMs, weight * (atMs - countedMs))
    if (hasCommitted) this.add(bucketOf(atMs - startMs), weight)
    else if (this.failures & ~(1 << Count.Timeouts)) this.add(Count.LostMs, weight * (atMs - countedMs))
  }

  /** A short hold counts as database calls. A long one has those after it followed, to find out why. */
  private endUnfollowed(kind: TransactionKind, rootId: number): void {
    const { tracer } = this
    if (!tracer.records(this.serial)) return
    const [startMs, endMs] = [tracer.slots.heldSinceMs(this.slot), nowMs()]
    if (endMs - startMs < SLOW_HOLD_MS) return
    const stretch = {
      rootId,
      row: kind.row,
      doing: Doing.Unknown,
      startMs,
      endMs,
      preemptedMs: 0,
      path: 0,
      from: 0,
      to: 0,
    }
    tracer.record(stretch)
    if (endMs - startMs - stretch.preemptedMs >= SLOW_HOLD_MS) kind.noteSlowHold(true)
  }

  private add(count: number, amount: number): void {
    const { tracer, standing, profiled } = this
    if (standing) tracer.region.doubles[standing.counts + count] += amount
    if (profiled && tracer.records(this.serial)) tracer.region.doubles[profiled.counts + count] += amount
  }
}
