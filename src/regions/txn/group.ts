import { ClowderError } from '../../common/errors.js'
import { nextTick, nowMs } from '../../runtime/clock.js'
import type { Log } from '../log/log.js'
import { AcknowledgedField, RecordType } from '../log/record-layout.js'
import { Bell, Slot, Topic } from '../../runtime/memory/control-layout.js'
import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { until, Wait, type Steps } from '../../runtime/memory/wait.js'
import { GroupWord, Role, Waits } from './group-layout.js'
import { GroupState } from './group-state.js'
import { GroupStatus } from './group-status.js'

/**
 * A sleeper looks ten times a second anyway, which is exact enough for a timeout this long and saves each commit a
 * timer.
 */
const COARSE_TIMEOUT_MS = 1000

export const unknownOutcome = (why: string): ClowderError =>
  new ClowderError(
    'DB_REP_UNKNOWN_OUTCOME',
    `${why}, so the group may yet keep the transaction or drop it. Read its data on the master before you run it again.`,
  )

/** What the engine knows of replication. `group-layout.ts` has the invariants. */
export class Group extends GroupState {
  readonly status: GroupStatus
  private readonly thread: Thread
  private readonly log: Log
  private willShip = false

  constructor(region: Region, thread: Thread, log: Log) {
    super(region)
    this.status = new GroupStatus(region, thread)
    this.thread = thread
    this.log = log
  }

  /** Whether new transactions and the actors may change pages. */
  get mayWrite(): boolean {
    const role: Role = this.words[GroupWord.Role]
    return role === Role.None || role === Role.Master
  }

  /**
   * Whether background work may write. Records that a closing master could not ship would make its log differ from the
   * next master's.
   */
  get mayTidy(): boolean {
    return this.mayWrite && this.words[GroupWord.IsClosing] === 0
  }

  /** The pages hold every record before this position. */
  get appliedEnd(): number {
    return this.applied || this.log.end
  }

  /** Commits that end by this position wait for nothing more. */
  get safeEnd(): number {
    return this.waits === Waits.Nothing ? this.log.durable : Math.min(this.log.durable, this.acknowledged)
  }

  /** The oldest position that must be kept for other sites. */
  neededFrom(maxRetainedLog: number): number {
    const retained = Math.max(this.retainFrom || Infinity, this.log.end - maxRetainedLog)
    return Math.min(retained, this.shipFrom || Infinity)
  }

  /** A step: returns if this site takes writes, waits if it soon will, and otherwise throws. */
  admitWriter(): void {
    if (this.mayWrite) return
    if (this.role === Role.Client) throw this.notMaster()
    const wait = this.within(() => this.mayWrite)
    wait.cancel = () => {}
    wait.onReady = () => {
      if (this.mayWrite) return
      throw new ClowderError(
        'DB_REP_UNAVAIL',
        'this site is master, but too few others have answered it to admit writers',
      )
    }
    throw wait
  }

  /** A step, for a transaction that began before this site took writes: it has read without locks. */
  refuseWrite(): never {
    this.admitWriter()
    throw new ClowderError(
      'DB_SNAPSHOT_CONFLICT',
      'this site has become master since the transaction began. Run it again.',
    )
  }

  notMaster(): ClowderError {
    const isKnown = this.words[GroupWord.HasMaster] === 1 && this.words[GroupWord.IsMaster] === 0
    const masterId = isKnown ? this.words[GroupWord.MasterId] : undefined
    const masterAddress = isKnown ? this.status.members().find(({ envId }) => envId === masterId)?.address : undefined
    const detail = isKnown
      ? `this site is a client, and site ${masterId} is the master. Write there.`
      : 'this site is a client, and knows of no master yet. Wait for one, or call replication.leave() to go on alone.'
    return Object.assign(new ClowderError('DB_REP_NOTMASTER', detail), { masterId, masterAddress })
  }

  /** A master that hands over lets go only if it stays master. Otherwise its restart ends the wait. */
  *awaitEndOfHold(): Steps<void> {
    yield* until(new Wait(() => !this.holdsCommits, Topic.Group))
  }

  /** Whether the current call blocks the event loop on which commits are to be sent. */
  get blocksTransport(): boolean {
    return this.thread.parks && this.transportSlot === this.thread.slot && this.role !== Role.None
  }

  /** The error for a commit that would do so. */
  selfDeadlock(): ClowderError | undefined {
    if (!this.blocksTransport) return undefined
    return new ClowderError(
      'DB_SELF_DEADLOCK',
      "a blocking commit would wait for the transport's send, which runs on this thread. Use the async call.",
    )
  }

  /** An async caller rings once its thread has run all the commits that are ready, so that they travel together. */
  ship(): void {
    if (this.thread.parks) return this.thread.ring(Slot.Replication, Bell.Ship)
    if (this.willShip) return
    this.willShip = true
    nextTick(() => this.shipIfOwed())
  }

  /** Also for a thread that is about to block, perhaps behind one of those commits. */
  shipIfOwed(): void {
    if (this.willShip) this.thread.ring(Slot.Replication, Bell.Ship)
    this.willShip = false
  }

  hasAcknowledged(end: number): boolean {
    return this.acknowledged >= end || this.waits === Waits.Nothing
  }

  /** Waits until the log up to `end` is as safe on other sites as `acks` demands. */
  *awaitAcknowledgement(end: number, sinceMs?: number): Steps<void> {
    const isDone = (): boolean => this.hasAcknowledged(end)
    if (isDone()) return
    // The actor itself ends a send that takes too long.
    yield* until(this.waits === Waits.Sending ? new Wait(isDone, Topic.Group) : this.within(isDone, sinceMs))
    if (!isDone()) throw unknownOutcome(`too few sites had the commit within ${this.ackTimeoutMs} ms`)
  }

  /**
   * Tells clients, and any later recovery, what is acknowledged and below which oldest visible position tombstones may
   * go.
   */
  announce(oldestVisible: number): void {
    const { draft } = this.log
    draft.begin(RecordType.Acknowledged).end(AcknowledgedField.Size)
    draft.view.setFloat64(AcknowledgedField.Position, this.acknowledged, true)
    draft.view.setFloat64(AcknowledgedField.OldestVisible, oldestVisible, true)
    this.log.append()
  }

  private within(ready: () => boolean, sinceMs = nowMs()): Wait {
    const timeoutMs = this.ackTimeoutMs
    if (timeoutMs >= COARSE_TIMEOUT_MS) {
      const untilMs = sinceMs + timeoutMs
      return new Wait(() => ready() || nowMs() > untilMs, Topic.Group)
    }
    const wait = new Wait(ready, Topic.Group)
    wait.deadlineMs = sinceMs + timeoutMs
    return wait
  }
}
