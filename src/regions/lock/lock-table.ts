import { MAX_LOCK_OBJECTS, MAX_LOCKS } from '../../common/options/limits.js'
import { ClowderError } from '../../common/errors.js'
import { Bell, Counter, Slot } from '../../runtime/memory/control-layout.js'
import { Gauge } from '../../runtime/memory/gauge.js'
import { Mutexes } from '../../runtime/memory/mutexes.js'
import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Arena } from './arena.js'
import {
  Entry,
  Locker,
  LockLimit,
  LockWord,
  Mode,
  Partition,
  partitionOf,
  PerThread,
  RangeWait,
  Space,
  Status,
} from './lock-layout.js'
import { LockModes } from './lock-modes.js'
import { LockName, sameObject } from './lock-name.js'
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
/** A partition asks for more buckets when it has this many entries for each. */
export const MAX_LOAD = 4

/** Grants, queues and releases locks, on the caller's thread. `lock-layout.ts` has the invariants. */
export class LockTable {
  readonly region: Region
  readonly mutexes: Mutexes
  readonly arena: Arena
  readonly lockers: Lockers
  readonly modes: LockModes
  readonly locks: Gauge
  readonly objects: Gauge
  /** Set it, then call `request`. */
  readonly name = new LockName()
  /** Set by recovery, since the locks that it restores must fit. */
  ignoresLimits = false
  /** Set whenever this thread grants a waiter its lock. */
  hasHandedOn = false

  private readonly thread: Thread
  private readonly words: Int32Array
  private readonly counters: Float64Array
  private readonly settings: LockSettings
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
    observer?.requesting()
    this.counters[Counter.LockRequests]++
    this.mutexes.lock(partition)
    const bucket = this.bucketOf(name.hash)
    let entry = words[bucket]
    while (entry !== 0 && !name.matches(words, entry)) entry = words[entry + Entry.Next]
    const result =
      entry === 0 ? this.add(bucket, requester.slot, mode, true) : this.join(bucket, entry, requester, mode)
    observer?.requested(result)
    this.mutexes.release(partition)
    return result
  }

  /** Gives up one reference to a held lock, or all of them. */
  release(entry: number, all: boolean): void {
    const words = this.words
    const partition = partitionOf(words[entry + Entry.Hash])
    this.mutexes.lock(partition)
    const references = all ? words[entry + Entry.References] : 1
    this.counters[Counter.LockReleases] += references
    const isLast = (words[entry + Entry.References] -= references) === 0
    if (isLast) this.remove(entry, Status.Free)
    this.mutexes.release(partition)
    if (isLast) this.free(entry)
  }

  /** Releases an entry, whether it is held, waiting or rejected. */
  discard(entry: number): void {
    if (this.words[entry + Entry.Status] !== Status.Held && this.withdraw(entry) !== Status.Held) this.free(entry)
    else this.release(entry, true)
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

  /** Passes a held lock from a child to its parent, which may let a sibling go on. */
  passUp(entry: number, parent: number): void {
    const words = this.words
    const partition = partitionOf(words[entry + Entry.Hash])
    this.mutexes.lock(partition)
    const twin = this.queueOf(entry).find(
      (other) =>
        words[other + Entry.Locker] === parent &&
        words[other + Entry.Mode] === words[entry + Entry.Mode] &&
        words[other + Entry.Status] === Status.Held,
    )
    if (twin !== undefined) {
      words[twin + Entry.References] += words[entry + Entry.References]
      this.remove(entry, Status.Free)
    } else {
      words[entry + Entry.Locker] = parent
      this.lockers.unlink(entry)
      this.lockers.link(parent, listOf(words[entry + Entry.Space]), entry)
      if (words[partition + Partition.Waiters] > 0) this.grantWaiters(entry)
    }
    this.mutexes.unlock(partition)
    if (twin !== undefined) this.free(entry)
  }

  /** Returns an entry that is out of its chain to the arena. */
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

  bucketOf(hash: number): number {
    const partition = partitionOf(hash)
    return (
      this.words[partition + Partition.Buckets] +
      ((hash >>> LockLimit.PartitionBits) & this.words[partition + Partition.BucketMask])
    )
  }

  /** The holders and waiters of the entry's object, the waiters in their order. */
  queueOf(entry: number): number[] {
    const words = this.words
    const queue = []
    for (let other = words[this.bucketOf(words[entry + Entry.Hash])]; other !== 0; other = words[other + Entry.Next]) {
      if (sameObject(words, entry, other)) queue.push(other)
    }
    return queue
  }

  entriesOf(partition: number): number[] {
    const words = this.words
    const entries = []
    const first = words[partition + Partition.Buckets]
    for (let bucket = first; bucket <= first + words[partition + Partition.BucketMask]; bucket++) {
      for (let entry = words[bucket]; entry !== 0; entry = words[entry + Entry.Next]) entries.push(entry)
    }
    return entries
  }

  /** Whether `other`, held or queued earlier, stands in the way of this locker's request. */
  conflicts(other: number, locker: number, mode: number): boolean {
    const words = this.words
    return (
      (this.modes.conflictsOf(words[other + Entry.Space], mode) & (1 << words[other + Entry.Mode])) !== 0 &&
      !this.lockers.isSelfOrAncestor(words[other + Entry.Locker], locker)
    )
  }

  /** Ends a wait without the lock. `reason` is a block of text, or 0. */
  reject(entry: number, status: Status, reason: number): void {
    this.words[entry + Entry.Detail] = reason
    const thread = this.words[entry + Entry.Thread]
    this.endWait(entry, status)
    this.remove(entry, status)
    this.thread.wake(thread)
  }

  /** Takes an entry out of its chain, and grants what that allows. */
  remove(entry: number, status: Status): void {
    const words = this.words
    const hash = words[entry + Entry.Hash]
    const partition = partitionOf(hash)
    let fellow = 0
    let isOut = false
    for (let link = this.bucketOf(hash), other; (other = words[link]) !== 0 && !(isOut && fellow !== 0);) {
      if (other === entry) {
        words[link] = words[entry + Entry.Next]
        isOut = true
      } else {
        if (fellow === 0 && sameObject(words, entry, other)) fellow = other
        link = other + Entry.Next
      }
    }
    words[partition + Partition.Entries]--
    this.locks.lower()
    if (fellow === 0) this.objects.lower()
    else if (words[partition + Partition.Waiters] > 0) this.grantWaiters(fellow)
    if (status === Status.Free) words[entry + Entry.Status] = status
    else Atomics.store(words, entry + Entry.Status, status)
  }

  /** The object exists already; `first` is its first entry. */
  private join(bucket: number, first: number, requester: Requester, mode: number): number {
    const words = this.words
    const { name } = this
    const locker = requester.slot
    let ownRead = 0
    let ancestorHolds = false
    let heldInTheWay = false
    let queuedInTheWay = false
    let last = first
    for (let entry = first; entry !== 0; entry = words[entry + Entry.Next]) {
      if (entry !== first && !name.matches(words, entry)) continue
      last = entry
      if (words[entry + Entry.Status] === Status.Waiting) {
        queuedInTheWay ||= this.conflicts(entry, locker, mode)
        continue
      }
      if (words[entry + Entry.Locker] === locker) {
        const held = words[entry + Entry.Mode]
        if (held === mode || (name.space !== Space.Own && held === Mode.Write)) return this.reference(entry)
        if (name.space !== Space.Own) ownRead = entry
      }
      ancestorHolds ||= this.lockers.isSelfOrAncestor(words[entry + Entry.Locker], locker)
      heldInTheWay ||= this.conflicts(entry, locker, mode)
    }
    if (!heldInTheWay && (ancestorHolds || !queuedInTheWay)) {
      if (ownRead === 0) return this.add(bucket, locker, mode, false)
      words[ownRead + Entry.Mode] = mode
      return this.reference(ownRead)
    }
    if (requester.noWait) return REFUSED
    const entry = this.add(ancestorHolds ? bucket : last + Entry.Next, locker, mode, false)
    words[entry + Entry.Status] = Status.Waiting
    words[entry + Entry.Thread] = this.thread.slot
    words[entry + Entry.QueuedAtMs] = 0
    this.region.doubles[(entry + Entry.DeadlineMs) >> 1] = Infinity
    this.countWaiter(entry, 1)
    this.counters[Counter.LockConflicts]++
    if (name.space < 0) this.keepWholeName(entry)
    return -entry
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

  /** Makes a held entry for `name`, at the word `link` of its chain. */
  private add(link: number, locker: number, mode: number, isNewObject: boolean): number {
    const words = this.words
    const { name } = this
    const partition = partitionOf(name.hash)
    const entry = this.allocate(partition, isNewObject)
    const nameWord = words[entry + Entry.Name]
    for (let word = 0; word * 4 < name.lengthBytes; word++) words[nameWord + word] = name.words[word]
    words[entry + Entry.Hash] = name.hash
    words[entry + Entry.Space] = name.space
    words[entry + Entry.NameBytes] = name.lengthBytes
    words[entry + Entry.Locker] = locker
    words[entry + Entry.Mode] = mode
    words[entry + Entry.Status] = Status.Held
    words[entry + Entry.References] = 1
    words[entry + Entry.Next] = words[link]
    words[link] = entry
    this.lockers.link(locker, listOf(name.space), entry)
    if (++words[partition + Partition.Entries] === (words[partition + Partition.BucketMask] + 1) * MAX_LOAD) {
      this.thread.ring(Slot.Locks, Bell.GrowTable)
    }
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
  private grantWaiters(fellow: number): void {
    const words = this.words
    const queue = this.queueOf(fellow)
    const holders = queue.filter((entry) => words[entry + Entry.Status] === Status.Held)
    for (const entry of queue) {
      if (words[entry + Entry.Status] !== Status.Waiting) continue
      const locker = words[entry + Entry.Locker]
      if (holders.some((holder) => this.conflicts(holder, locker, words[entry + Entry.Mode]))) return
      const thread = words[entry + Entry.Thread]
      holders.push(entry)
      this.hasHandedOn = true
      this.endWait(entry, Status.Held)
      Atomics.store(words, entry + Entry.Status, Status.Held)
      this.thread.wake(thread)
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

export const regionFull = (): ClowderError =>
  new ClowderError('ENOMEM', 'the lock table is full. Hold fewer locks at once, or lock shorter keys.')
