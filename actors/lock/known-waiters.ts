import { cached } from '../../src/common/lists.js'
import {
  announcementWord,
  Entry,
  LockLimit,
  partitionOf,
  PerThread,
  perThreadWord,
  SessionFlag,
  Status,
} from '../../src/regions/lock/lock-layout.js'
import type { LockTable } from '../../src/regions/lock/lock-table.js'
import { Threads } from '../../src/runtime/memory/control-layout.js'
import { fence } from '../../src/runtime/memory/region.js'
import type { Thread } from '../../src/runtime/memory/thread.js'

const sessionKey = (session: number, servingThread: number): number => session * Threads.Max + servingThread

/**
 * The waiting requests that the actor has heard of. Once a wait has ended, its entry may be freed and used again at
 * any moment. So an entry counts only after `pin` has seen it waiting and has taken the mutex that keeps it so.
 */
export class KnownWaiters {
  private readonly table: LockTable
  private readonly thread: Thread
  private readonly words: Int32Array
  /** For each thread, how many of its announcements have been read. */
  private readonly read = new Int32Array(Threads.Max)
  /** By the root of the transaction tree. Some may have ended. */
  private readonly byTree = new Map<number, Set<number>>()
  /** The last request of each session that has blocked its client. Some may have ended. */
  private readonly bySession = new Map<number, number>()
  private readonly lockedPartitions = new Set<number>()
  private readonly pinnedGenerations = new Map<number, number>()

  constructor(table: LockTable, thread: Thread) {
    this.table = table
    this.thread = thread
    this.words = table.region.words
  }

  /** The requests announced since the last call, or undefined if a ring has overflowed. */
  takeAnnounced(): number[] | undefined {
    const { words } = this
    const entries = []
    let isWhole = true
    for (let slot = 1, end = this.thread.slotsUsed; slot < end; slot++) {
      const word = perThreadWord(slot) + PerThread.Announced
      const from = this.read[slot]
      const count = Math.min(((this.read[slot] = Atomics.load(words, word)) - from) >>> 0, LockLimit.Announcements)
      for (let index = 0; index < count; index++) entries.push(words[announcementWord(slot, from + index)])
      fence()
      isWhole &&= (Atomics.load(words, word) - from) >>> 0 < LockLimit.Announcements
    }
    return isWhole ? entries : undefined
  }

  add(entry: number, tree: number): void {
    cached(this.byTree, tree, () => new Set<number>()).add(entry)
    if (this.blocksSession(entry)) this.bySession.set(this.sessionOfRequest(entry), entry)
  }

  /** Whether the caller that has made the request, on a thread here or in another process, is blocked in it. */
  isBlocking(entry: number): boolean {
    return this.parkedOn(this.words[entry + Entry.Thread]) === entry || this.blocksSession(entry)
  }

  /** The request, pinned, that keeps the locker's caller on this thread from running. 0 if there is none. */
  freezerOf(locker: number, thread: number): number {
    const { lockers } = this.table
    const parked = this.parkedOn(thread)
    if (parked !== 0) return this.pin(parked) && this.parkedOn(thread) === parked ? parked : 0
    if (!lockers.hasSessionFlag(locker, SessionFlag.NeedsClient)) return 0
    const session = sessionKey(lockers.sessionOf(locker), thread)
    const entry = this.bySession.get(session) ?? 0
    return entry && this.pin(entry) && this.blocksSession(entry) && this.sessionOfRequest(entry) === session ? entry : 0
  }

  clear(): void {
    this.byTree.clear()
    this.bySession.clear()
  }

  /** The waiting requests of a locker and its descendants, pinned. */
  *under(locker: number): Generator<number, void> {
    const { lockers } = this.table
    const root = lockers.rootOf(locker)
    const entries = this.byTree.get(root)
    for (const entry of entries ?? []) {
      if (!this.pin(entry) || lockers.rootOf(this.words[entry + Entry.Locker]) !== root) entries!.delete(entry)
      else if (lockers.isSelfOrAncestor(locker, this.words[entry + Entry.Locker])) yield entry
    }
  }

  /** Whether the entry waits. If so, it goes on waiting until `unpinAll`, unless this thread ends the wait. */
  pin(entry: number): boolean {
    const { words } = this
    if (Atomics.load(words, entry + Entry.Status) !== Status.Waiting) return false
    const pinned = this.pinnedGenerations.get(entry)
    if (pinned !== undefined) return pinned === words[entry + Entry.Generation]
    const partition = partitionOf(words[entry + Entry.Hash])
    if (!this.lockedPartitions.has(partition)) this.table.mutexes.lock(partition)
    this.lockedPartitions.add(partition)
    // The entry may have passed to a request in another partition meanwhile, which is then announced by itself.
    const generation = Atomics.load(words, entry + Entry.Generation)
    if (Atomics.load(words, entry + Entry.Status) !== Status.Waiting) return false
    if (partitionOf(Atomics.load(words, entry + Entry.Hash)) !== partition) return false
    if (Atomics.load(words, entry + Entry.Generation) !== generation) return false
    this.pinnedGenerations.set(entry, generation)
    return true
  }

  unpinAll(): void {
    for (const partition of this.lockedPartitions) this.table.mutexes.unlock(partition)
    this.lockedPartitions.clear()
    this.pinnedGenerations.clear()
  }

  private parkedOn(thread: number): number {
    const entry = Atomics.load(this.words, perThreadWord(thread) + PerThread.BlockedOn)
    return entry !== 0 && this.words[entry + Entry.Thread] === thread ? entry : 0
  }

  private blocksSession(entry: number): boolean {
    return this.table.lockers.hasSessionFlag(this.words[entry + Entry.Locker], SessionFlag.Blocks)
  }

  private sessionOfRequest(entry: number): number {
    const { words } = this
    return sessionKey(this.table.lockers.sessionOf(words[entry + Entry.Locker]), words[entry + Entry.Thread])
  }
}
