import { invalid } from '../../common/errors.js'
import { Entry, LockLimit, Partition, partitionOf, Status } from '../../regions/lock/lock-layout.js'
import type { TxnTable } from '../../regions/txn/txn-table.js'
import type { LockTable } from '../../regions/lock/lock-table.js'
import { nowMs, wallClockMs } from '../../runtime/clock.js'
import { Control, Counter } from '../../runtime/memory/control-layout.js'
import { Counters } from '../../runtime/memory/counters.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { DEADLOCKS, Header, Pending, Profiling } from './recorder-layout.js'
import type { Recorder } from './recorder.js'
import { Shelf, type ShelfCopy } from './shelf.js'
import type { StallTotals } from './stall-rows.js'
import type { TalliedRow } from './tally.js'
import { TransactionCensus } from './transaction-census.js'
import type { Target } from './wait-writer.js'

/** A finished recording, still encoded. It can be posted to another thread. */
export interface RawRecording {
  startedAt: number
  durationMs: number
  withStacks: boolean
  /** How much each `Counter` grew. */
  counters: number[]
  stalls: StallTotals
  waits: ShelfCopy
  deadlocks: ShelfCopy
  stacks: ShelfCopy
  stretches: ShelfCopy
  notices: ShelfCopy
  tally: TalliedRow[]
}

export const DEADLOCK_HEADER_WORDS = 2

/** Private memory with room for this many wait records. */
export function targetFor(records: number): Target {
  const words = new Int32Array(DEADLOCK_HEADER_WORDS + records * Pending.Size)
  return { words, doubles: new Float64Array(words.buffer) }
}

/** A step: visits every waiting request, under the mutex of its partition. */
export function forEachWaiter(table: LockTable, visit: (entry: number) => void, evenIfAboutToWait = false): void {
  const { mutexes, region } = table
  for (let hash = 0; hash < LockLimit.Partitions; hash++) {
    const partition = partitionOf(hash)
    if (!evenIfAboutToWait && region.words[partition + Partition.Waiters] === 0) continue
    mutexes.uncounted(() => mutexes.lock(partition))
    const entries = region.words[partition + Partition.Waiters] > 0 ? table.chains.entriesOf(partition) : []
    for (const entry of entries) if (region.words[entry + Entry.Status] === Status.Waiting) visit(entry)
    mutexes.unlock(partition)
  }
}

/** The lock actor's side of a profile. `start` and `stop` are steps. */
export class RecordingControl {
  private readonly recorder: Recorder
  private readonly table: LockTable
  private readonly thread: Thread
  private readonly counters: Counters
  private readonly deadlocks: Shelf
  private readonly transactions: TxnTable
  private readonly census: TransactionCensus
  private cycleTarget = targetFor(0)

  constructor(recorder: Recorder, table: LockTable, thread: Thread, transactions: TxnTable) {
    this.transactions = transactions
    this.census = new TransactionCensus(recorder, transactions, table.lockers, thread)
    this.recorder = recorder
    this.table = table
    this.thread = thread
    this.counters = new Counters(thread)
    this.deadlocks = new Shelf(recorder.region.words, DEADLOCKS)
  }

  start(withStacks: boolean): void {
    const recorder = this.recorder
    const { words, doubles } = recorder.region
    if (this.thread.isProfiled) throw invalid('a profile is being recorded already. Stop that one first.')
    const { stacks, stretches, notices, profileTally } = recorder.tracer
    for (const shelf of [recorder.waits, stacks.shelf, stretches.shelf, notices, this.deadlocks]) shelf.clear()
    profileTally.reset()
    this.census.noteAges()
    doubles[Header.LastIdBefore >> 1] = this.transactions.lastId
    recorder.stalls.clear(this.thread.slotsUsed)
    recorder.clearNotes()
    this.totals().forEach((total, counter) => (doubles[(Header.Baselines >> 1) + counter] = total))
    words[Header.Serial]++
    words[Header.Stacks] = withStacks ? 1 : 0
    doubles[Header.StartedAt >> 1] = wallClockMs()
    doubles[Header.StartMs >> 1] = nowMs()
    this.enter(withStacks ? Profiling.WithStacks : Profiling.On)
    forEachWaiter(this.table, (entry) => recorder.waitBegan(entry), true)
  }

  stop(): RawRecording {
    const recorder = this.recorder
    const { words, doubles } = recorder.region
    if (!this.thread.isProfiled) throw invalid('no profile is being recorded. Call startProfile first.')
    this.enter(Profiling.Stopping)
    forEachWaiter(this.table, (entry) => recorder.waitEnded(entry, Status.Waiting), true)
    const { stacks, stretches, notices, profileTally } = recorder.tracer
    this.census.finish()
    this.enter(Profiling.Off)
    const durationMs = recorder.elapsedMs()
    recorder.clearNotes()
    return {
      startedAt: doubles[Header.StartedAt >> 1],
      durationMs,
      withStacks: words[Header.Stacks] !== 0,
      counters: this.totals().map((total, counter) => total - doubles[(Header.Baselines >> 1) + counter]),
      stalls: recorder.stalls.sum(this.thread.slotsUsed, durationMs),
      waits: recorder.waits.copy(),
      deadlocks: this.deadlocks.copy(),
      stacks: stacks.shelf.copy(),
      stretches: stretches.shelf.copy(),
      notices: notices.copy(),
      tally: profileTally.rows(),
    }
  }

  /** `cycle` starts with the victim, and each of its requests waits for the next. */
  deadlocked(cycle: number[]): void {
    if (!this.thread.isProfiled || this.deadlocks.fullness >= 1) return
    if (this.cycleTarget.words.length <= cycle.length * Pending.Size) this.cycleTarget = targetFor(cycle.length)
    const target = this.cycleTarget
    const atMs = this.recorder.elapsedMs()
    let end = DEADLOCK_HEADER_WORDS
    target.words[0] = cycle.length
    cycle.forEach((entry, index) => {
      const link = this.linkBetween(entry, cycle[(index + 1) % cycle.length])
      end = this.recorder.writer.write(target, end, entry, atMs, link)
    })
    this.deadlocks.add(target.words, 0, end)
  }

  /**
   * What makes `entry` wait for `next`: a lock of its transaction tree, its place in the queue, or a lock of its
   * thread.
   */
  private linkBetween(entry: number, next: number): number | undefined {
    const { lockers, region } = this.table
    const lockerOf = (other: number): number => region.words[other + Entry.Locker]
    const obstacles = this.table.conflicts.obstaclesOf(entry)
    const held = obstacles.filter((other) => region.words[other + Entry.Status] === Status.Held)
    return (
      held.find((other) => lockers.isSelfOrAncestor(lockerOf(other), lockerOf(next))) ??
      obstacles.find((other) => lockers.rootOf(lockerOf(other)) === lockers.rootOf(lockerOf(next))) ??
      obstacles.find((other) => lockers.threadOf(lockerOf(other)) === region.words[next + Entry.Thread])
    )
  }

  private enter(state: Profiling): void {
    Atomics.store(this.thread.control.words, Control.Profiling, state)
  }

  private totals(): number[] {
    return Array.from({ length: Counter.Max }, (_, counter) => this.counters.total(counter))
  }
}
