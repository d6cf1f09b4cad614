import { codeOf } from '../../common/errors.js'
import type { Txn } from '../../regions/txn/txn.js'
import { nowMs } from '../../runtime/clock.js'
import { Count } from './recorder-layout.js'
import { bucketOf } from './tally.js'
import { Trace, type Runs } from './trace.js'
import type { Tracer } from './tracer.js'
import type { TransactionKind } from './transaction-kind.js'

const FAILURES: Record<string, Count | undefined> = {
  DB_LOCK_DEADLOCK: Count.Deadlocks,
  DB_SNAPSHOT_CONFLICT: Count.Conflicts,
  DB_LOCK_TIMEOUT: Count.Timeouts,
}

/** Counts a top-level transaction, from the call that starts it through all its attempts. */
export class TransactionRun {
  /** Of the present attempt. */
  id = 0
  trace: Trace | undefined = undefined
  private readonly tracer: Tracer
  /** Its kind in the statistics, and in the profile under which it started. */
  private readonly standing: TransactionKind | undefined
  private readonly profiled: TransactionKind | undefined
  private readonly serial: number
  private readonly runs: Runs
  /** Whether `transaction` runs it, and so ends it. */
  private readonly hasWork: boolean
  private readonly weight: number
  private readonly startMs: number
  private slot = 0
  /** Up to when its time has been counted. */
  private countedMs: number
  /** A bit for each `Count` of a failure that the present attempt has had. */
  private failures = 0

  constructor(
    tracer: Tracer,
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
    this.weight = (profiled ?? standing)!.takeWeight()
    this.startMs = this.countedMs = this.weight === 0 ? 0 : nowMs()
    if (profiled && this.weight !== 0) tracer.watch.noteTime(this.startMs)
  }

  attempt(txn: Txn): Trace | undefined {
    const { tracer, profiled } = this
    if (this.weight !== 0) tracer.slots.noteSeen(txn.slot, this.id === 0 ? this.startMs : nowMs())
    this.id = txn.id
    this.failures = 0
    tracer.runs[(this.slot = txn.slot)] = this
    this.trace = profiled && tracer.records(this.serial) ? new Trace(tracer, profiled, txn, this.runs) : undefined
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
    if (failure === Count.Conflicts && conflict) this.trace?.noteConflict(conflict)
  }

  endAttempt(hasCommitted: boolean, txn: Txn): void {
    const { tracer, weight } = this
    if (tracer.runs[this.slot] === this) tracer.runs[this.slot] = undefined
    this.trace?.end()
    this.add(hasCommitted ? Count.Commits : Count.Aborts, 1)
    if (hasCommitted && txn.writer !== 0) this.add(Count.Writes, 1)
    if (weight === 0) return
    const atMs = nowMs()
    this.add(Count.TotalMs, weight * (atMs - this.countedMs))
    if (hasCommitted) this.add(bucketOf(atMs - this.startMs), weight)
    else if (this.failures & ~(1 << Count.Timeouts)) this.add(Count.LostMs, weight * (atMs - this.countedMs))
    this.countedMs = atMs
    ;(this.profiled ?? this.standing)!.noteDuration(atMs - this.startMs)
  }

  private add(count: number, amount: number): void {
    const { tracer, standing, profiled } = this
    if (standing) tracer.region.doubles[standing.counts + count] += amount
    if (profiled && tracer.records(this.serial)) tracer.region.doubles[profiled.counts + count] += amount
  }
}
