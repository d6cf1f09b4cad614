import { MAX_LOCK_OBJECTS, MAX_LOCKS } from '../../common/options/limits.js'
import type { ClowderError } from '../../common/errors.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { Gauge } from '../../runtime/memory/gauge.js'
import { Mutexes } from '../../runtime/memory/mutexes.js'
import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { channelOf } from '../../runtime/memory/wait.js'
import { Arena, regionFull } from './arena.js'
import { Conflicts } from './conflicts.js'
import { LockChains } from './lock-chains.js'
import {
  Entry,
  Locker,
  LockWord,
  Mode,
  Partition,
  partitionOf,
  PerThread,
  Queue,
  RangeWait,
  Space,
  Status,
} from './lock-layout.js'
import { LockModes } from './lock-modes.js'
import { LockName } from './lock-name.js'
import { LockQueues } from './lock-queues.js'
import { limitReached, Lockers } from './lockers.js'

export interface LockSettings {
  /** Marks this environment's lock handles. */
  instance: number
  maxLocks: number
  maxLockers: number
  maxLockObjects: number
  /** The limits that only `env.locks` is held to. */
  pageLockLimits?: ReadonlyArray<'maxLocks' | 'maxLockObjects'>
  lockConflicts?: ReadonlyArray<ReadonlyArray<0 | 1>>
}

/** Who asks for a lock, and how long it will wait. */
export interface Requester {
  /** One of `WayOut`. */
  readonly wayOut?: string
  readonly slot: number
  readonly noWait: boolean
  /** 0 for none. */
  readonly lockTimeoutMs: number
  /** When its transaction times out, on the `nowMs` clock. */
  readonly deadlineMs: number
}

/** What `request` returns in place of a wait, for a requester with `noWait`. */
export const REFUSED = 0

/** Grants, queues and releases locks, on the caller's thread. `lock-layout.ts` has the invariants. */
export class LockTable {
  readonly settings: LockSettings
  readonly region: Region
  readonly counters: Float64Array
  readonly mutexes: Mutexes
  readonly arena: Arena
  readonly lockers: Lockers
  readonly modes: LockModes
  readonly queues: LockQueues
  readonly chains: LockChains
  readonly conflicts: Conflicts
  readonly locks: Gauge
  readonly objects: Gauge
  /** Set it, then call `request`. */
  readonly name = new LockName()
  /** Set by recovery, since the locks that it restores must fit. */
  ignoresLimits = false
  /** Set whenever this thread grants a waiter its lock. */
  hasHandedOn = false
  /** Counts this thread's requests that found another running transaction on their key or range. */
  meetings = 0

  private readonly thread: Thread
  private readonly words: Int32Array
  private readonly recordLimits: Pick<LockSettings, 'maxLocks' | 'maxLockObjects'>

  constructor(region: Region, thread: Thread, settings: LockSettings) {
    const { words } = region
    this.region = region
    this.mutexes = new Mutexes(words, thread, Counter.LockRegion)
    this.arena = new Arena(region, this.mutexes, thread.slot)
    const gauge = (peak: LockWord, spare: PerThread): Gauge =>
      new Gauge(words, this.mutexes, thread, {
        mutex: LockWord.GaugeMutex,
        peak,
        spare: LockWord.Threads + spare,
        stride: PerThread.Size,
      })
    this.locks = gauge(LockWord.PeakLocks, PerThread.SpareLocks)
    this.objects = gauge(LockWord.PeakObjects, PerThread.SpareObjects)
    const lockerGauge = gauge(LockWord.PeakLockers, PerThread.SpareLockers)
    this.lockers = new Lockers(region, this.mutexes, lockerGauge, thread.slot, settings.maxLockers)
    this.modes = new LockModes(settings.lockConflicts)
    this.queues = new LockQueues(words)
    this.chains = new LockChains(words, this.queues, thread)
    this.conflicts = new Conflicts(words, this.modes, this.lockers, this.queues)
    this.thread = thread
    this.words = words
    this.counters = thread.counters
    this.settings = settings
    this.recordLimits = {
      maxLocks: settings.pageLockLimits?.includes('maxLocks') ? MAX_LOCKS : settings.maxLocks,
      maxLockObjects: settings.pageLockLimits?.includes('maxLockObjects') ? MAX_LOCK_OBJECTS : settings.maxLockObjects,
    }
  }

  get waiters(): number {
    return this.words[LockWord.Waiters]
  }

  /** Asks for `name`. Returns the granted entry, the negated entry if it is queued, or `REFUSED`. */
  request(requester: Requester, mode: number): number {
    const words = this.words
    const { name } = this
    const partition = partitionOf(name.hash)
    const observer = this.thread.isProfiled ? this.thread.observer : undefined
    observer?.requesting(requester.slot)
    this.counters[Counter.LockRequests]++
    this.mutexes.lock(partition)
    const link = this.chains.linkOf(name)
    const result = words[link] === 0 ? this.addAlone(link, requester.slot, mode) : this.join(link, requester, mode)
    observer?.requested(result)
    this.mutexes.release(partition)
    return result
  }

  /** `request`, for a record lock that the requester is known to hold. */
  requestAgain(entry: number): number {
    this.counters[Counter.LockRequests]++
    return this.reference(entry)
  }

  /** Gives up one reference to a held lock, or all of them. */
  release(entry: number, all: boolean): void {
    const words = this.words
    const partition = partitionOf(words[entry + Entry.Hash])
    this.mutexes.lock(partition)
    const references = all ? words[entry + Entry.References] : 1
    this.counters[Counter.LockReleases] += references
    const isLast = (words[entry + Entry.References] -= references) === 0
    if (isLast && words[entry + Entry.Status] === Status.Held) this.remove(entry, Status.Free)
    this.mutexes.release(partition)
    if (isLast) this.free(entry)
  }

  /** Releases an entry, whether it is held, waiting or rejected. */
  discard(entry: number): void {
    const isGranted = (status: Status): boolean => status === Status.Held || status === Status.Superseded
    if (isGranted(this.words[entry + Entry.Status]) || isGranted(this.withdraw(entry))) this.release(entry, true)
    else this.free(entry)
  }

  /** Ends the entry's wait, if it still waits, and returns its status. */
  withdraw(entry: number): Status {
    const partition = partitionOf(this.words[entry + Entry.Hash])
    this.mutexes.lock(partition)
    if (this.words[entry + Entry.Status] === Status.Waiting) this.reject(entry, Status.Withdrawn, 0)
    const status = this.words[entry + Entry.Status]
    this.mutexes.unlock(partition)
    return status
  }

  /**
   * Passes a held lock from a child to its parent, which may let a sibling go on. Returns a request that still waits,
   * or 0.
   */
  passUp(entry: number, parent: number): number {
    const words = this.words
    const partition = partitionOf(words[entry + Entry.Hash])
    this.mutexes.lock(partition)
    const queue = words[entry + Entry.Queue]
    const isTwin = (other: number): boolean =>
      words[other + Entry.Locker] === parent && words[other + Entry.Mode] === words[entry + Entry.Mode]
    const twin = queue === 0 ? undefined : this.conflicts.heldByLineOf(queue, parent).find(isTwin)
    if (twin !== undefined) {
      words[twin + Entry.References] += words[entry + Entry.References]
      this.remove(entry, Status.Free)
    } else {
      words[entry + Entry.Locker] = parent
      this.lockers.unlink(entry)
      this.lockers.link(parent, listOf(words[entry + Entry.Space]), entry)
      if (queue !== 0) this.grantWaiters(queue)
    }
    const waiter = queue && this.queues.first(queue, Queue.Waiters)
    this.mutexes.unlock(partition)
    if (twin !== undefined) this.free(entry)
    return waiter
  }

  /**
   * For a lock in a queue whose locker has just got a ticket. Of a mode's committed locks, the queue keeps the latest.
   */
  letPass(entry: number): void {
    const { lockers, words } = this
    const partition = partitionOf(words[entry + Entry.Hash])
    this.mutexes.lock(partition)
    const queue = words[entry + Entry.Queue]
    const latest = queue + Queue.Committed + words[entry + Entry.Mode]
    const other = words[latest]
    const isLatest =
      other === 0 || lockers.ticketOf(words[other + Entry.Locker]) <= lockers.ticketOf(words[entry + Entry.Locker])
    if (isLatest) words[latest] = entry
    if (other === 0) {
      this.grantWaiters(queue)
    } else {
      const earlier = isLatest ? other : entry
      words[earlier + Entry.Detail] = 0
      this.remove(earlier, Status.Superseded)
    }
    this.mutexes.release(partition)
  }

  /** Returns an entry that is out of the table to the arena. */
  free(entry: number): void {
    const words = this.words
    this.lockers.unlink(entry)
    if (words[entry + Entry.Name] !== entry + Entry.InlineName) this.arena.freeBlock(words[entry + Entry.Name])
    if (words[entry + Entry.Status] !== Status.Free) this.arena.freeBlock(words[entry + Entry.Detail])
    words[entry + Entry.Status] = Status.Free
    words[entry + Entry.Generation]++
    this.arena.freeEntry(entry)
  }

  // The rest is for holders of the partition's mutex.

  /** Ends a wait without the lock. `reason` is a block of text, or 0. */
  reject(entry: number, status: Status, reason: number): void {
    this.words[entry + Entry.Detail] = reason
    const thread = this.words[entry + Entry.Thread]
    this.endWait(entry, status)
    this.remove(entry, status)
    this.thread.wake(thread, channelOfEntry(entry))
  }

  /** Takes an entry out of the table, and grants what that allows. */
  private remove(entry: number, status: Status): void {
    const words = this.words
    const queue = words[entry + Entry.Queue]
    this.locks.lower()
    if (queue === 0) this.removeObject(entry)
    else this.leaveQueue(queue, entry)
    if (status === Status.Free) words[entry + Entry.Status] = status
    else Atomics.store(words, entry + Entry.Status, status)
  }

  private leaveQueue(queue: number, entry: number): void {
    const { queues } = this
    if (this.words[entry + Entry.Status] === Status.Held) queues.removeHolder(queue, entry)
    else queues.removeWaiter(queue, entry)
    if (queues.renew(queue)) return this.grantWaiters(queue)
    this.removeObject(queue)
    this.words[queue + Entry.Status] = Status.Free
    this.arena.freeEntry(queue)
  }

  private removeObject(object: number): void {
    this.chains.remove(object)
    this.objects.lower()
  }

  /** The object exists already, at the word `link`. */
  private join(link: number, requester: Requester, mode: number): number {
    const words = this.words
    const object = words[link]
    if (words[object + Entry.Status] === Status.Queue) return this.joinQueue(object, requester, mode)
    if (words[object + Entry.Locker] === requester.slot) {
      if (this.name.space !== Space.Own && mode === Mode.Write) words[object + Entry.Mode] = mode
      if (this.covers(object, mode)) return this.reference(object)
    }
    if (requester.noWait && this.conflicts.blocks(object, requester.slot, mode)) return REFUSED
    const queue = this.arena.takeEntry()
    if (queue === 0) throw this.unwind(partitionOf(this.name.hash), 0, regionFull())
    this.queues.form(queue, link)
    return this.joinQueue(queue, requester, mode)
  }

  private joinQueue(queue: number, requester: Requester, mode: number): number {
    const { conflicts, queues, words } = this
    const locker = requester.slot
    const held = conflicts.heldByLineOf(queue, locker)
    let ownRead = 0
    for (const entry of held) {
      if (words[entry + Entry.Locker] !== locker) continue
      if (this.covers(entry, mode)) return this.reference(entry)
      if (this.name.space !== Space.Own) ownRead = entry
    }
    // Those who wait may be waiting for this very locker or its ancestor, so it does not queue behind them.
    const goesFirst = held.length > 0
    if (!goesFirst && queues.hasRunningHolder(queue)) this.meetings++
    const mustWait =
      conflicts.anyHolderBlocks(queue, locker, mode) ||
      (!goesFirst && conflicts.anyWaiterConflicts(queue, locker, mode))
    if (mustWait && requester.noWait) return REFUSED
    if (!mustWait) this.counters[Counter.LocksPassed] += conflicts.passed
    if (!mustWait && ownRead !== 0) {
      queues.removeHolder(queue, ownRead)
      words[ownRead + Entry.Mode] = mode
      queues.addHolder(queue, ownRead)
      return this.reference(ownRead)
    }
    const entry = this.newEntry(queue, locker, mode)
    if (!mustWait) {
      queues.addHolder(queue, entry)
      return entry
    }
    words[entry + Entry.Status] = Status.Waiting
    words[entry + Entry.Thread] = this.thread.slot
    words[entry + Entry.QueuedAtMs] = 0
    this.region.doubles[(entry + Entry.DeadlineMs) >> 1] = Infinity
    queues.addWaiter(queue, entry, goesFirst)
    this.countWaiter(entry, 1)
    this.counters[Counter.LockConflicts]++
    if (this.name.space < 0) this.keepWholeName(entry)
    return -entry
  }

  /** Whether a lock of the requester's own makes another in this mode needless. */
  private covers(entry: number, mode: number): boolean {
    const held = this.words[entry + Entry.Mode]
    return held === mode || (held === Mode.Write && this.name.space !== Space.Own)
  }

  /** For a range's waiter. If the region is full, messages go without its key. */
  private keepWholeName(entry: number): void {
    const source = this.name.words
    const sizeWords = RangeWait.Key + ((Math.max(0, source[RangeWait.KeyBytes]) + 3) >> 2)
    const block = this.arena.takeBlock(sizeWords)
    if (block === 0) return
    this.words.set(source.subarray(0, sizeWords), block)
    this.words[entry + Entry.Name] = block
  }

  private reference(entry: number): number {
    // The count only has to balance the statistics, and a transaction may read one key without end.
    if (++this.words[entry + Entry.References] === 0x7fffffff) this.words[entry + Entry.References]--
    return entry
  }

  private addAlone(link: number, locker: number, mode: number): number {
    const entry = this.newEntry(0, locker, mode)
    this.chains.add(link, entry)
    return entry
  }

  /** Makes a held entry for `name`, which is not yet in the table. */
  private newEntry(queue: number, locker: number, mode: number): number {
    const { name, words } = this
    const entry = this.allocate(partitionOf(name.hash), queue === 0)
    const nameWord = words[entry + Entry.Name]
    for (let word = 0; word * 4 < name.lengthBytes; word++) words[nameWord + word] = name.words[word]
    words[entry + Entry.Hash] = name.hash
    words[entry + Entry.Space] = name.space
    words[entry + Entry.NameBytes] = name.lengthBytes
    words[entry + Entry.Locker] = locker
    words[entry + Entry.Mode] = mode
    words[entry + Entry.Status] = Status.Held
    words[entry + Entry.References] = 1
    words[entry + Entry.Queue] = queue
    this.lockers.link(locker, listOf(name.space), entry)
    return entry
  }

  /** Lets go of the partition's mutex if it throws. */
  private allocate(partition: number, isNewObject: boolean): number {
    const { maxLocks, maxLockObjects } = this.name.space === Space.Own ? this.settings : this.recordLimits
    if (!this.locks.raise(this.ignoresLimits ? Infinity : maxLocks)) {
      throw this.unwind(partition, 0, limitReached('maxLocks', maxLocks, 'locks'))
    }
    if (isNewObject && !this.objects.raise(this.ignoresLimits ? Infinity : maxLockObjects)) {
      throw this.unwind(partition, 1, limitReached('maxLockObjects', maxLockObjects, 'locked objects'))
    }
    const { lengthBytes } = this.name
    const block = lengthBytes > Entry.InlineNameBytes ? this.arena.takeBlock((lengthBytes + 3) >> 2) : -1
    const entry = block === 0 ? 0 : this.arena.takeEntry()
    if (entry === 0) {
      this.arena.freeBlock(Math.max(block, 0))
      throw this.unwind(partition, isNewObject ? 2 : 1, regionFull())
    }
    this.words[entry + Entry.Name] = block > 0 ? block : entry + Entry.InlineName
    return entry
  }

  private unwind(partition: number, gaugesRaised: number, error: ClowderError): ClowderError {
    if (gaugesRaised > 0) this.locks.lower()
    if (gaugesRaised > 1) this.objects.lower()
    this.mutexes.unlock(partition)
    return error
  }

  /** Grants from the front of the queue, up to the first waiter that still conflicts with a holder. */
  private grantWaiters(queue: number): void {
    const { queues, words } = this
    for (let entry; (entry = queues.first(queue, Queue.Waiters)) !== 0;) {
      if (this.conflicts.anyHolderBlocks(queue, words[entry + Entry.Locker], words[entry + Entry.Mode])) return
      const thread = words[entry + Entry.Thread]
      this.hasHandedOn = true
      this.counters[Counter.LocksPassed] += this.conflicts.passed
      this.endWait(entry, Status.Held)
      queues.removeWaiter(queue, entry)
      queues.addHolder(queue, entry)
      Atomics.store(words, entry + Entry.Status, Status.Held)
      this.thread.wake(thread, channelOfEntry(entry))
    }
  }

  private endWait(entry: number, status: Status): void {
    if (this.thread.isProfiled) this.thread.observer?.waitEnded(entry, status)
    this.countWaiter(entry, -1)
  }

  private countWaiter(entry: number, change: number): void {
    Atomics.add(this.words, partitionOf(this.words[entry + Entry.Hash]) + Partition.Waiters, change)
    Atomics.add(this.words, LockWord.Waiters, change)
  }
}

const listOf = (space: number): Locker.OwnLocks | Locker.RecordLocks =>
  space === Space.Own ? Locker.OwnLocks : Locker.RecordLocks

/** Neighbouring entries get different channels. */
export const channelOfEntry = (entry: number): number => channelOf(entry >> 5)
