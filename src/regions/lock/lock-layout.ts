import { MAX_LOCKS } from '../../common/options/limits.js'
import { fileSlotOf } from '../buffer/file-id.js'

/**
 * The lock actor's region. A lock is an entry that carries its object's name. An object with one lock is just that
 * entry, in a hash chain. When a second arrives, a queue takes the entry's place there, with lists of holders and waiters.
 *
 * 1. A chain, its queues, and the status, mode, references and locker of their entries change under the partition's mutex.
 * 2. Each entry is on one of its locker's two lists from its request until it is freed. The caller's own locks are
 *    on a list under the locker's mutex; a transaction's record locks on one that only the thread running it touches.
 * 3. Whoever ends a wait takes the entry out of its queue or grants it, then wakes its thread. Only that thread frees it.
 * 4. A locker with a ticket has logged its commit. One that may pass ignores its record locks, and notes the ticket.
 *    Commits become final in ticket order, so a later ticket's lock can stand in for an earlier one's of the same mode.
 * 5. Mutexes are taken in the order: page latch, database or locker, partition, gauge or arena. Only the actor holds
 *    several partitions at once.
 */
export const enum LockLimit {
  Locks = MAX_LOCKS,
  /** Transactions use the locker slots below this, plain lockers those from it on. */
  FirstPlainLocker = 65536,
  LockerSlots = 131072,
  PartitionBits = 9,
  Partitions = 1 << PartitionBits,
  ObjectBytes = 65536,
  /** The length of each thread's ring of waits that the actor should look at. */
  Announcements = 128,
}

export const enum LockWord {
  ArenaMutex = 0,
  ArenaUsed = 1,
  FreeEntries = 2,
  /** A list for each power of two. */
  FreeBlocks = 8,
  GaugeMutex = 32,
  PeakLocks = 33,
  PeakObjects = 34,
  PeakLockers = 35,
  LockerMutex = 48,
  PlainLockersUsed = 49,
  FreePlainLockers = 50,
  LastLockerId = 52,
  /** `ThreadTurns` has these three. */
  Turn = 56,
  TurnIsWatched = 57,
  TurnIsWanted = 58,
  Waiters = 64,
  /** A double: when the actor will next look at the waiters unasked. */
  NextLookMs = 66,
  Threads = 80,
  Partitions = Threads + 256 * 16,
  Databases = Partitions + 512 * 16,
  Announcements = Databases + 4096 * 16,
  Lockers = Announcements + 256 * LockLimit.Announcements,
  LockerNames = Lockers + LockLimit.LockerSlots * 16,
  Arena = LockerNames + LockLimit.LockerSlots * 32,
  Size = Arena + 48 * 1024 * 1024,
}

export const enum PerThread {
  /** Two words for each gauge. */
  SpareLocks = 0,
  SpareObjects = 2,
  SpareLockers = 4,
  FreeEntries = 6,
  FreeCount = 7,
  /** The entry on which the thread is parked, which freezes all of its async transactions too. */
  BlockedOn = 8,
  /** How many waits it has put in its ring. It wraps round. */
  Announced = 9,
  Size = 16,
}

/** One cache line, with room for the buckets of a small table. */
export const enum Partition {
  Mutex = 0,
  Buckets = 1,
  BucketMask = 2,
  Objects = 3,
  Waiters = 4,
  InlineBuckets = 8,
  InlineMask = 7,
  Size = 16,
}

export const enum DatabaseLine {
  Mutex = 0,
  /** These three are read without the mutex, so that a database with no such locks costs its users one load. */
  ScanCount = 1,
  ZoneCount = 2,
  GapCount = 3,
  Serial = 4,
  /** The roots of interval trees. A scan moves to the second when a writer finds that its owner has a ticket. */
  Scans = 5,
  CommittedScans = 6,
  Intents = 7,
  Zones = 8,
  Gaps = 9,
  /** Doubles: the latest ticket among the committed scans, and where the log ended when a gap last grew. */
  ScanTicket = 10,
  GapsGrewAt = 12,
  Size = 16,
}

export const enum Locker {
  /** Doubles. An id of 0 marks a free slot. A retried transaction has a new id and its first one's age. */
  Id = 0,
  Age = 2,
  Parent = 4,
  /** The thread that must run for its locks to be released; 0 if any may release them. */
  Thread = 5,
  Mutex = 6,
  OwnLocks = 7,
  RecordLocks = 8,
  NextFree = 9,
  /** In its place, for one that works for another process: its session's number above the bits of `SessionFlag`. */
  Session = NextFree,
  /** The thread whose end frees it. */
  Creator = 10,
  Flags = 11,
  /** Doubles: its place in the order of commits, once others may pass it, and the latest such that it has passed. */
  Ticket = 12,
  DependsOn = 14,
  Size = 16,
  NameWords = 32,
}

export const enum LockerFlag {
  HasName = 1,
  MayPass = 2,
  /** It has begun to release its locks for good, and takes no more. Set under its mutex. */
  IsEnding = 4,
  /** Its transaction has taken a snapshot. */
  HasPin = 8,
}

export const enum SessionFlag {
  /** It lets go of its locks only when the session's client says so. */
  NeedsClient = 1,
  /** The client's thread is blocked in a call of this locker. */
  Blocks = 2,
}

export const SESSION_SHIFT = 2

/** The bits of a locker's flags from this one up hold the id of the other process that it works for, or 0. */
export const PROCESS_SHIFT = 8

export const enum Entry {
  /** In its chain, or in its queue's list, which is a ring. */
  Next = 0,
  Hash = 1,
  Space = 2,
  NameBytes = 3,
  Locker = 4,
  Mode = 5,
  Status = 6,
  References = 7,
  NextOfLocker = 8,
  PreviousOfLocker = 9,
  /** Raised when the entry is freed, so that a stale handle never matches. */
  Generation = 10,
  /** The word at which the name starts: `InlineName`, or a block. */
  Name = 11,
  /** 0 while it is alone on its object. */
  Queue = 12,
  InlineName = 13,
  InlineNameBytes = 52,
  Previous = 26,
  Thread = 27,
  /**
   * For a waiter: its timeout, or 0 if its deadline is its transaction's. Once rejected: a block with the reason, or 0.
   */
  Detail = 28,
  /** For a waiter: the low 32 bits of the `nowMs` clock, or 0 in its first moment. */
  QueuedAtMs = 29,
  /** A double, on the `nowMs` clock. */
  DeadlineMs = 30,
  Size = 32,
}

/**
 * It has an entry's size and place in a chain, with the same hash, space, status and generation, and a member's name.
 */
export const enum Queue {
  /** The first of each list. Holders in other modes come before the readers, who may be many. */
  Holders = 4,
  Waiters = 5,
  HolderCount = 7,
  /** A bit for each of `Counts` that is not 0. */
  HeldModes = 8,
  /** For reading and for writing, the holder with the latest ticket, or 0. */
  Committed = 13,
  /** Holders by mode. Modes 16 apart share a count, which makes it an upper bound. */
  Counts = 16,
  ModeMask = 15,
}

/** An entry's space is 0 for the caller's own objects, a file id for its keys, and that negated for its ranges. */
export const enum Space {
  Own = 0,
}

export const enum Status {
  Free,
  Held,
  Waiting,
  /** Not a lock, but the head of an object's locks. */
  Queue,
  /** The rest are out of their queue, and wait to be freed. */
  Deadlocked,
  /** In a cycle within one transaction tree. */
  SiblingsDeadlocked,
  SelfDeadlocked,
  LockTimedOut,
  TxnTimedOut,
  Withdrawn,
  /** A later commit's lock stands in for it. */
  Superseded,
}

/** The first two of the default modes, and the only ones for records. */
export const enum Mode {
  Read = 0,
  Write = 1,
}

/** A block that is a node of an interval tree. */
export const enum Interval {
  /** Blocks with a length word and bytes: the first key inside, and the first outside or 0 for none. */
  Low = 0,
  High = 1,
  Left = 2,
  Right = 3,
  /** The node of its subtree that ends last. */
  Furthest = 4,
  Priority = 5,
  /** A double that orders nodes with the same start. */
  Order = 6,
  Words = 14,
}

/** An interval that is a range lock. Its entry's name is the block's word and a serial number. */
export const enum Range {
  Entry = 8,
  Kind = 9,
  /** A whole-database lock that still waits for the holders of keys. */
  Pending = 10,
  /** Which of its database's trees it is in. */
  Tree = 11,
}

/** An interval in which every record is a tombstone. */
export const enum Gap {
  /** The transaction tree whose unfinished deletions it covers, or 0. */
  Writer = 8,
  /** Doubles: where that tree began, and how many writers had finished when the last of its other deletions had. */
  First = 10,
  Finished = 12,
}

/**
 * The name of an entry that waits for a range. Only its first two words count as the name; the rest is for messages.
 */
export const enum RangeWait {
  Range = 0,
  Serial = 1,
  /** What the waiter means to do, and to which key. */
  Mode = 2,
  KeyBytes = 3,
  Key = 4,
  /** In `KeyBytes`, for a waiter that wants more than one key. */
  WantsRange = -1,
  WantsWhole = -2,
}

/** Prepared transactions store these numbers. */
export const enum RangeKind {
  Scanned,
  /** A key whose writer waits for scanners; it keeps new ones from starving it. */
  WriteIntent,
  /** These stand for a lock on every key inside. One with no bounds locks the whole database, against scans too. */
  ZoneRead,
  ZoneWrite,
}

export const LOCK_REGION_WORDS: number = LockWord.Size

export const lockerNameWord = (slot: number): number => LockWord.LockerNames + slot * Locker.NameWords
/** Entries are 32 words apart, so this numbers them from 0. */
export const entryNumber = (entry: number): number => (entry - LockWord.Arena) >> 5
export const arenaEnd = (words: Int32Array): number => LockWord.Arena + words[LockWord.ArenaUsed]

/** For the actor: when it will next look at the waiters unasked. */
export function promiseLook({ doubles }: { doubles: Float64Array }, atMs: number): void {
  doubles[LockWord.NextLookMs >> 1] = atMs
}

/** For the actor: keeps the stores before it ahead of its reading of the waiters. */
export const fenceWaiters = (words: Int32Array): unknown => Atomics.add(words, LockWord.Waiters, 0)

export const lockerWord = (slot: number): number => LockWord.Lockers + slot * Locker.Size
export const creatorOfLocker = (words: Int32Array, slot: number): number => words[lockerWord(slot) + Locker.Creator]
export const perThreadWord = (slot: number): number => LockWord.Threads + slot * PerThread.Size
export const databaseLine = (fileId: number): number => LockWord.Databases + fileSlotOf(fileId) * DatabaseLine.Size
export const announcementWord = (slot: number, count: number): number =>
  LockWord.Announcements + slot * LockLimit.Announcements + (count & (LockLimit.Announcements - 1))
export const partitionOf = (hash: number): number =>
  LockWord.Partitions + (hash & (LockLimit.Partitions - 1)) * Partition.Size

export const isWholeRange = (words: Int32Array, range: number): boolean =>
  words[range + Range.Kind] >= RangeKind.ZoneRead &&
  words[range + Interval.High] === 0 &&
  words[words[range + Interval.Low]] === 0

/** What the holder of a range does with its keys. */
export const modeOfRange = (words: Int32Array, range: number): Mode =>
  words[range + Range.Kind] === RangeKind.Scanned || words[range + Range.Kind] === RangeKind.ZoneRead
    ? Mode.Read
    : Mode.Write

/** Readies a new region, or empties a used one for a new epoch. */
export function clearLockMemory(buffer: SharedArrayBuffer, transactionSlotsUsed: number): void {
  const words = new Int32Array(buffer)
  const plainEnd = LockLimit.FirstPlainLocker + words[LockWord.PlainLockersUsed]
  words.fill(0, lockerWord(0), lockerWord(transactionSlotsUsed + 1))
  words.fill(0, lockerWord(LockLimit.FirstPlainLocker), lockerWord(plainEnd))
  words.fill(0, 0, LockWord.Lockers)
  new Float64Array(buffer)[LockWord.NextLookMs >> 1] = Infinity
  for (let hash = 0; hash < LockLimit.Partitions; hash++) {
    const partition = partitionOf(hash)
    words[partition + Partition.Buckets] = partition + Partition.InlineBuckets
    words[partition + Partition.BucketMask] = Partition.InlineMask
  }
}
