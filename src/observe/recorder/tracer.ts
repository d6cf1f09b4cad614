import type { LockTable } from '../../regions/lock/lock-table.js'
import { nowMs } from '../../runtime/clock.js'
import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import {
  Doing,
  Header,
  NOTICES,
  PROFILE_TALLY,
  SlotNote,
  slotNoteOf,
  STANDING_TALLY,
  type Notice,
} from './recorder-layout.js'
import { Shelf } from './shelf.js'
import type { SlotNotes } from './slot-notes.js'
import { Budget, StackSampler } from './stack-sampler.js'
import { StretchWriter, type Stretch } from './stretch-writer.js'
import { Tally } from './tally.js'
import { ThreadWatch } from './thread-watch.js'
import { Runs, type Trace } from './trace.js'
import type { TraceSink } from './trace-sink.js'
import { TransactionKinds, UNNAMED, type Work } from './transaction-kinds.js'
import { TransactionRun } from './transaction-run.js'

/** A stretch that is shorter counts as part of the calls around it. */
const SHORTEST_STRETCH_MS = 0.03
/** A thread that loses its core loses it for longer than this. */
const SHORTEST_PREEMPTION_MS = 1.5
const MAX_FAILURES_IN_A_TURN = 32
const SHARE_FOR_LONE_WRITES = 0.005
const BURST_FOR_LONE_WRITES_MS = 3
/** Of the notices' shelf. The rest is for the rarer kinds. */
const ROOM_FOR_COMMON_NOTICES = 0.45

/** One thread's side of counting transactions by name, and of following them through a profile. */
export class Tracer implements TraceSink {
  readonly region: Region
  readonly table: LockTable
  readonly slots: SlotNotes
  readonly stacks: StackSampler
  readonly stretches: StretchWriter
  readonly notices: Shelf
  readonly standingTally: Tally
  readonly profileTally: Tally
  readonly watch: ThreadWatch
  /** The open ones, by the slot of their transaction. */
  readonly runs: Array<TransactionRun | undefined> = []
  /** The kinds of the profile whose serial number is `serial`. */
  kinds: TransactionKinds
  serial = 0
  openTraces = 0
  /** The trace that this thread last ran, and when, if any request was waiting then. */
  last: Trace | undefined = undefined
  lastMs = 0
  /** This thread's lock waits that timed out in one turn of the event loop. */
  failures = { turn: 0, lockers: [] as number[] }
  private readonly thread: Thread
  private readonly standingKinds: TransactionKinds
  private readonly loneBudget = new Budget(SHARE_FOR_LONE_WRITES, BURST_FOR_LONE_WRITES_MS)
  private readonly noticeCounts = { conflict: 0, awaited: 0 }

  constructor(region: Region, thread: Thread, table: LockTable, slots: SlotNotes) {
    this.region = region
    this.thread = thread
    this.table = table
    this.slots = slots
    this.stacks = new StackSampler(region.words)
    this.stretches = new StretchWriter(region)
    this.notices = new Shelf(region.words, NOTICES)
    this.standingTally = new Tally(region, STANDING_TALLY, thread.slot)
    this.profileTally = new Tally(region, PROFILE_TALLY, thread.slot)
    this.standingKinds = new TransactionKinds(this.standingTally, this.stacks)
    this.kinds = new TransactionKinds(this.profileTally, this.stacks)
    this.watch = new ThreadWatch(() => thread.isProfiled && this.openTraces > 0)
  }

  /** Whether the profile with this serial number is being recorded. */
  records(serial: number): boolean {
    return this.thread.isProfiled && this.region.words[Header.Serial] === serial
  }

  /** For a top-level transaction that has a name, or begins under a profile. It covers all the attempts. */
  startRun(name: string | undefined, work: Work | undefined, runs: Runs): TransactionRun {
    const standing = name === undefined ? undefined : this.standingKinds.named(name)
    if (!this.thread.isProfiled) return new TransactionRun(this, standing, undefined, runs, work !== undefined)
    this.enterProfile()
    const isHere = runs !== Runs.Elsewhere || this.stacks.foreign !== undefined
    const kind = name === undefined && isHere ? this.kinds.unnamed(work) : this.kinds.named(name ?? UNNAMED)
    // The function that calls `begin` is where the business code of its transaction starts.
    if (isHere && !work && name !== undefined && this.region.words[Header.Stacks] !== 0 && kind.budget.allows()) {
      this.stacks.capture(kind.budget, this.kinds.size, true)
    }
    return new TransactionRun(this, standing, kind, runs, work !== undefined)
  }

  /** The stack of the call that makes a lock request. */
  stackOfRequest(locker: number): number {
    this.enterProfile()
    const root = this.table.lockers.rootOf(locker)
    const run = this.runOf(root)
    const trace = run?.trace
    if (run && !trace && this.slots.rowOf(root) > 0) return 0
    if (trace?.serial === this.serial && trace.isInCall) return trace.stack
    return this.loneBudget.allows() ? this.stacks.capture(this.loneBudget) : 0
  }

  /** For a request that has been queued. The result is to be called when its caller goes on. */
  waiting(locker: number): ((hasTimedOut: boolean) => void) | undefined {
    const { lockers } = this.table
    const root = lockers.rootOf(locker)
    const run = this.runOf(root)
    if (!run && !this.thread.isProfiled) return undefined
    const startMs = nowMs()
    const [id, rootId, blocks] = [lockers.idOf(locker), lockers.idOf(root), this.thread.parks]
    if (this.thread.isProfiled) this.watch.noteTime(startMs)
    run?.trace?.pause(startMs)
    return (hasTimedOut) => {
      const atMs = nowMs()
      run?.addWait(atMs - startMs)
      if (!this.thread.isProfiled) return
      if (hasTimedOut) this.noteFailure(id)
      const grantedMs = Math.max(startMs, this.region.doubles[(slotNoteOf(root) + SlotNote.GrantedMs) >> 1])
      const doing = blocks ? Doing.Call : Doing.EventLoop
      if (run?.trace) return run.trace.resume(doing, grantedMs, atMs)
      if (atMs - grantedMs < SHORTEST_PREEMPTION_MS) return
      if (run) this.region.doubles[(slotNoteOf(root) + SlotNote.SinceMs) >> 1] = atMs
      const stretch = { rootId, row: 0, doing, startMs: grantedMs, endMs: atMs }
      if (this.slots.rowOf(root) !== 0) this.record({ ...stretch, preemptedMs: 0, path: 0, from: 0, to: 0 })
    }
  }

  /** Records a stretch that has just ended, if it says anything. */
  record(stretch: Stretch): void {
    const { doing, startMs, endMs } = stretch
    if (endMs - startMs < SHORTEST_STRETCH_MS && doing !== Doing.Await && doing !== Doing.Recording) return
    // An await goes on whether or not the thread has a core, so only a delay at its end is the machine's doing.
    const fromMs = doing === Doing.Await ? Math.max(startMs, this.watch.stalledSince(endMs)) : startMs
    if (endMs - fromMs >= SHORTEST_PREEMPTION_MS) stretch.preemptedMs = this.watch.preemptedMs(fromMs, endMs)
    if (doing !== Doing.Call || stretch.preemptedMs > 0) this.stretches.write(stretch)
  }

  notice(notice: Notice & { kind: 'conflict' | 'awaited' }): void {
    if (this.noticeCounts[notice.kind]++ < NOTICES.maxRecords * ROOM_FOR_COMMON_NOTICES) this.notices.addJson(notice)
  }

  runOf(root: number): TransactionRun | undefined {
    const run = this.runs[root]
    return run?.txn?.id === this.table.lockers.idOf(root) ? run : undefined
  }

  private noteFailure(locker: number): void {
    const turn = this.watch.watchTurn()
    if (turn !== this.failures.turn) this.failures = { turn, lockers: [] }
    if (this.failures.lockers.push(locker) > MAX_FAILURES_IN_A_TURN) this.failures.lockers.shift()
  }

  private enterProfile(): void {
    const serial = this.region.words[Header.Serial]
    if (serial === this.serial) return
    this.serial = serial
    this.kinds = new TransactionKinds(this.profileTally, this.stacks)
    this.stacks.forget()
    this.noticeCounts.conflict = this.noticeCounts.awaited = 0
  }
}
