import { MAX_LOCKS } from '../../common/options/limits.js'

/**
 * The lock actor's region. A lock is an entry that carries its object's name. An object is no more than the entries
 * of one name in a hash chain, and the chain's order is the order of its queue.
 *
 * 1. A chain, and the status, mode, references and locker of its entries, change under the partition's mutex.
 * 2. Each entry is on one of its locker's two lists from its request until it is freed. The caller's own locks are
 *    on a list under the locker's mutex; a transaction's record locks on one that only the thread running it touches.
 * 3. Whoever ends a wait takes the entry out of its chain or grants it, then wakes its thread. Only that thread frees it.
 * 4. Mutexes are taken in the order: page latch, database or locker, partitions (ascending), gauge or arena.
 */
export const enum LockLimit {
  Locks = MAX_LOCKS,
  /** Transactions use the locker slots below this, plain lockers those from it on. */
  FirstPlainLocker = 65536,
  LockerSlots = 131072,
  PartitionBits = 9,
  Partitions = 1 << PartitionBits,
  ObjectBytes = 65536,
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
  Waiters = 64,
  /** A double: when the actor will next look at the waiters unasked. */
  NextLookMs = 66,
  Threads = 80,
  Partitions = Threads + 256 * 16,
  Databases = Partitions + 512 * 16,
  Lockers = Databases + 4096 * 16,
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
  Size = 16,
}

/** One cache line, with room for the buckets of a small table. */
export const enum Partition {
  Mutex = 0,
  Buckets = 1,
  BucketMask = 2,
  Entries = 3,
  Waiters = 4,
  InlineBuckets = 8,
  InlineMask = 7,
  Size = 16,
}

export const enum DatabaseLine {
  Mutex = 0,
  Ranges = 1,
  WholeLocks = 2,
  Serial = 3,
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
  /** The thread whose end frees it. */
  Creator = 10,
  HasName = 11,
  Size = 16,
  NameWords = 32,
}

export const enum Entry {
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
  InlineName = 12,
  InlineNameBytes = 60,
  Thread = 27,
  /** For a waiter: its timeout, or 0 if its deadline is its transaction's. Once rejected: a block with the reason, or 0. */
  Detail = 28,
  /** For a waiter: the low 32 bits of the `nowMs` clock, or 0 in its first moment. */
  QueuedAtMs = 29,
  /** A double, on the `nowMs` clock. */
  DeadlineMs = 30,
  Size = 32,
}

/** An entry's space is 0 for the caller's own objects, a file id for its keys, and that negated for its ranges. */
export const enum Space {
  Own = 0,
}

export const enum Status {
  Free,
  Held,
  Waiting,
  /** The rest are out of their chain, and wait to be freed. */
  Deadlocked,
  SelfDeadlocked,
  LockTimedOut,
  TxnTimedOut,
  Withdrawn,
}

/** The first two of the default modes, and the only ones for records. */
export const enum Mode {
  Read = 0,
  Write = 1,
}

/** A block that describes a range lock. Its entry's name is the block's word and a serial number. */
export const enum Range {
  Next = 0,
  Entry = 1,
  Kind = 2,
  /** A whole-database lock that still waits for the holders of keys. */
  Pending = 3,
  /** Blocks with a length word and bytes: the first key inside, and the first outside or 0 for none. */
  Low = 4,
  High = 5,
  Words = 6,
}

/** The name of an entry that waits for a range. Only its first two words count as the name; the rest is for messages. */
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

export const enum RangeKind {
  Scanned,
  /** A key whose writer waits for scanners; it keeps new ones from starving it. */
  WriteIntent,
  WholeRead,
  WholeWrite,
}

export const LOCK_REGION_WORDS: number = LockWord.Size

export const lockerWord = (slot: number): number => LockWord.Lockers + slot * Locker.Size
export const creatorOfLocker = (words: Int32Array, slot: number): number => words[lockerWord(slot) + Locker.Creator]
export const perThreadWord = (slot: number): number => LockWord.Threads + slot * PerThread.Size
export const partitionOf = (hash: number): number =>
  LockWord.Partitions + (hash & (LockLimit.Partitions - 1)) * Partition.Size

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
