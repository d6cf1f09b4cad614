import { ClowderError, codeOf, invalid, type ErrorCode } from '../../common/errors.js'
import { nowMs } from '../../runtime/clock.js'
import { Bell, Counter, Slot } from '../../runtime/memory/control-layout.js'
import { Spins } from '../../runtime/memory/pacing.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Wait } from '../../runtime/memory/wait.js'
import type { LockDescriber } from './lock-describer.js'
import {
  announcementWord,
  Entry,
  LockWord,
  partitionOf,
  PerThread,
  perThreadWord,
  SessionFlag,
  Space,
  Status,
} from './lock-layout.js'
import { channelOfEntry, REFUSED, type LockTable, type Requester } from './lock-table.js'
import { WayOut } from './way-out.js'

const CODES: Partial<Record<Status, ErrorCode>> = {
  [Status.Deadlocked]: 'DB_LOCK_DEADLOCK',
  [Status.SiblingsDeadlocked]: 'DB_LOCK_DEADLOCK',
  [Status.SelfDeadlocked]: 'DB_SELF_DEADLOCK',
  [Status.LockTimedOut]: 'DB_LOCK_TIMEOUT',
  [Status.TxnTimedOut]: 'DB_LOCK_TIMEOUT',
}

/** Why a request did not get its lock at once: something to wait for, or a refusal. */
export type Obstacle = Wait | ClowderError

/** The caller's side of a request that was not granted at once. */
export class LockWaits {
  /** The errors that have broken a cycle within one transaction tree. */
  readonly siblingDeadlocks = new WeakSet<object>()
  /** How many of this thread's async requests for records wait. */
  sleeping = 0
  private readonly table: LockTable
  private readonly thread: Thread
  private readonly describer: LockDescriber
  private readonly words: Int32Array
  private readonly blockedOn: number
  private hasParked = false

  constructor(table: LockTable, thread: Thread, describer: LockDescriber) {
    this.table = table
    this.thread = thread
    this.describer = describer
    this.words = table.region.words
    this.blockedOn = perThreadWord(thread.slot) + PerThread.BlockedOn
    thread.onNewEpoch.push(() => (this.sleeping = 0))
  }

  /**
   * For a queued entry: whether it is granted within a few microseconds, as between busy threads most are. Only a
   * blocking caller that waits alone spins for that. With others waiting there may be a cycle, or too few cores.
   */
  isGrantedSoon(entry: number): boolean {
    const words = this.words
    for (let spin = this.thread.parks ? Spins.ForGrant : 0; spin > 0; spin--) {
      const status = Atomics.load(words, entry + Entry.Status)
      if (status !== Status.Waiting || words[LockWord.Waiters] > 1) return status === Status.Held
    }
    return false
  }

  /** Whether this thread has, since it last asked, both parked for a lock and handed one on to a waiter. */
  wasInConvoy(): boolean {
    const was = this.hasParked && this.table.hasHandedOn
    this.hasParked = this.table.hasHandedOn = false
    return was
  }

  /** What to throw for `LockTable.request`'s result. `onEnd` hears whether the wait ended with the lock. */
  outcomeOf(result: number, requester: Requester, mode: number, onEnd?: (granted: boolean) => void): Obstacle {
    if (result !== REFUSED) return this.queued(-result, requester, onEnd)
    const error = this.refusal(requester.slot, mode)
    onEnd?.(false)
    return error
  }

  /** What to throw in place of a wait that has turned out to be needless, so that the step runs again. */
  overAtOnce(onEnd: (granted: boolean) => void): Wait {
    const wait = new Wait(() => true)
    wait.onReady = () => onEnd(true)
    return wait
  }

  private queued(entry: number, requester: Requester, onEnd: ((granted: boolean) => void) | undefined): Wait {
    const words = this.words
    const { lockers } = this.table
    const generation = words[entry + Entry.Generation]
    const lockerId = lockers.idOf(requester.slot)
    const isOwnLock = words[entry + Entry.Space] === Space.Own
    const blocks = this.thread.parks
    // Another call may release a granted lock, or end its locker, before this one hears of it.
    const isGone = (): boolean => words[entry + Entry.Generation] !== generation
    const sleeps = blocks || isOwnLock ? 0 : 1
    this.sleeping += sleeps
    this.hasParked ||= blocks
    this.beginWait(entry, requester, blocks)
    const onResumed = this.thread.observer?.waiting(entry, requester.slot)

    const end = (cancelled: boolean): void => {
      this.sleeping -= sleeps
      if (blocks) Atomics.store(words, this.blockedOn, 0)
      if (isOwnLock) lockers.lock(requester.slot)
      let error: Error | undefined
      if (isGone()) {
        if (lockers.idOf(requester.slot) !== lockerId) error = invalid(`locker ${lockerId} ended while it waited`)
      } else if (cancelled || words[entry + Entry.Status] !== Status.Held) {
        error = this.rejection(entry, isOwnLock ? WayOut.OwnLock : requester.wayOut)
        if (words[entry + Entry.Status] === Status.SiblingsDeadlocked) this.siblingDeadlocks.add(error)
        // A lock that was granted just too late may have gained a reference for another call of the same locker.
        if (this.table.withdraw(entry) === Status.Held) this.table.release(entry, false)
        else this.table.free(entry)
      }
      if (isOwnLock) lockers.unlock(requester.slot)
      onResumed?.(codeOf(error) === 'DB_LOCK_TIMEOUT')
      onEnd?.(error === undefined)
      if (error && !cancelled) throw error
    }
    const wait = new Wait(() => Atomics.load(words, entry + Entry.Status) !== Status.Waiting || isGone())
    wait.channel = channelOfEntry(entry)
    wait.onReady = () => end(false)
    wait.cancel = () => end(true)
    return wait
  }

  /** Gives the entry its deadline, refuses a wait for one's own thread, and tells the actor if it has work. */
  private beginWait(entry: number, requester: Requester, blocks: boolean): void {
    const words = this.words
    const { mutexes, region } = this.table
    const blocksCaller = blocks || this.table.lockers.hasSessionFlag(requester.slot, SessionFlag.Blocks)
    const now = nowMs()
    const lockDeadlineMs = requester.lockTimeoutMs > 0 ? now + requester.lockTimeoutMs : Infinity
    const deadlineMs = Math.min(lockDeadlineMs, requester.deadlineMs)
    const partition = partitionOf(words[entry + Entry.Hash])
    mutexes.lock(partition)
    if (words[entry + Entry.Status] === Status.Waiting) {
      region.doubles[(entry + Entry.DeadlineMs) >> 1] = deadlineMs
      words[entry + Entry.QueuedAtMs] = now
      words[entry + Entry.Detail] = deadlineMs < lockDeadlineMs ? 0 : Math.ceil(Math.min(requester.lockTimeoutMs, 2e9))
      if (blocksCaller) this.refuseSelfDeadlock(entry)
    }
    mutexes.unlock(partition)
    if (blocks) Atomics.store(words, this.blockedOn, entry)
    const mayCloseCycle = blocksCaller || this.table.lockers.mayBeAwaited(entry)
    if (mayCloseCycle) this.announce(entry)
    // A cycle needs two waiters. The actor's next look at them all is soon enough for any that no new wait closes.
    const hasCompany = Atomics.load(words, LockWord.Waiters) > 1
    const nextLookMs = region.doubles[LockWord.NextLookMs >> 1]
    if (deadlineMs < nextLookMs && !mayCloseCycle) this.announce(entry)
    if (deadlineMs < nextLookMs || (hasCompany && (mayCloseCycle || nextLookMs === Infinity))) {
      this.thread.ring(Slot.Locks, Bell.Detect)
    }
  }

  /** Puts a waiting request in this thread's ring, where the actor finds it when it is next rung. */
  private announce(entry: number): void {
    const word = perThreadWord(this.thread.slot) + PerThread.Announced
    this.words[announcementWord(this.thread.slot, this.words[word])] = entry
    Atomics.add(this.words, word, 1)
  }

  /** For a request whose obstacle has changed hands, which may close a cycle. */
  searchAgainFrom(entry: number): void {
    this.announce(entry)
    if (this.table.waiters > 1) this.thread.ring(Slot.Locks, Bell.Detect)
  }

  private refuseSelfDeadlock(entry: number): void {
    const words = this.words
    const table = this.table
    const describer = this.describer
    const { lockers } = table
    const isFrozen = (holder: number): boolean =>
      lockers.threadOf(holder) === this.thread.slot &&
      (this.thread.parks ||
        (lockers.sessionOf(holder) === lockers.sessionOf(words[entry + Entry.Locker]) &&
          lockers.hasSessionFlag(holder, SessionFlag.NeedsClient)))
    // Any that are further back are the actor's to find.
    const own = table.conflicts
      .obstaclesOf(entry)
      .filter(
        (other) =>
          isFrozen(words[other + Entry.Locker]) &&
          table.conflicts.between(other, words[entry + Entry.Locker], words[entry + Entry.Mode]),
      )
    if (own.length === 0) return
    const reason =
      `this blocking call would wait ${describer.request(entry)} for ever: ${describer.obstacles(own)}, ` +
      `and cannot go on while this thread is blocked.`
    table.reject(entry, Status.SelfDeadlocked, table.arena.storeText(reason))
  }

  /**
   * The first few entries that conflict with a request for the table's name. The caller holds the partition's mutex.
   */
  inTheWayOfName(locker: number, mode: number): number[] {
    const { conflicts } = this.table
    const object = this.words[this.table.chains.linkOf(this.table.name)]
    return object === 0 ? [] : conflicts.before(object).filter((entry) => conflicts.between(entry, locker, mode))
  }

  private rejection(entry: number, wayOut: string | undefined): ClowderError {
    const code = CODES[this.words[entry + Entry.Status] as Status]
    if (!code) return invalid('the lock request was withdrawn')
    const block = this.words[entry + Entry.Detail]
    const reason = block === 0 ? `could not wait ${this.describer.request(entry)}` : this.table.region.readText(block)
    return new ClowderError(code, wayOut && code !== 'DB_LOCK_DEADLOCK' ? `${reason} ${wayOut}` : reason)
  }

  private refusal(locker: number, mode: number): ClowderError {
    const table = this.table
    const partition = partitionOf(table.name.hash)
    this.thread.counters[Counter.LockNoWaits]++
    table.mutexes.lock(partition)
    const others = this.inTheWayOfName(locker, mode)
    const request = this.describer.refusedRequest(table.name, mode)
    const obstacles = this.describer.obstacles(others)
    table.mutexes.unlock(partition)
    return new ClowderError('DB_LOCK_NOTGRANTED', `noWait is set, and it would have to wait ${request}: ${obstacles}.`)
  }
}
