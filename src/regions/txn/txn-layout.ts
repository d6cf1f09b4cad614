import { clearLockMemory, creatorOfLocker } from '../lock/lock-layout.js'
import { LogWord } from '../log/log-layout.js'

/**
 * The transaction actor's region, after the log's part. A transaction has a slot, which is also its locker's. A transaction tree
 * of transactions takes a writer slot with its first change, and stamps every record that it changes with it.
 *
 * 1. Slots, writer slots, ids and snapshot pins are taken and given back under the one mutex.
 * 2. A stamp (position, writer) belongs to an unfinished transaction tree if and only if that writer's First is not 0 and not
 *    past the position. So a commit becomes visible by one store, which comes before its locks are released.
 * 3. A writer's Last moves under the log's append mutex.
 * 4. No version at or after the oldest visible position, and no log record there, is removed.
 * 5. A commit that is logged but not yet safe, or that depends on one, is in the commit queue, under the same mutex.
 *    Its ticket is its place there. Commits become final in that order, and each needs all that those before it need.
 */
export const enum TxnWord {
  Mutex = LogWord.Size,
  Active = Mutex + 1,
  PeakActive = Mutex + 2,
  SlotsUsed = Mutex + 3,
  FreeSlots = Mutex + 4,
  WritersUsed = Mutex + 5,
  WriterCount = Mutex + 6,
  FirstCommit = Mutex + 7,
  LastCommit = Mutex + 8,
  /** Doubles from here to `ChildAborts`. The last tickets given out and made final, and what the last commit needs. */
  LastTicket = Mutex + 10,
  FinalTicket = Mutex + 12,
  Needs = Mutex + 14,
  /** The rest outlive a restart. Transactions and plain lockers draw ids from one series, which orders their ages. */
  LastId = Mutex + 20,
  LastTxnId = Mutex + 22,
  WritersFinished = Mutex + 24,
  TombstonesUntil = Mutex + 26,
  OldestVisible = Mutex + 32,
  ExpiredBelow = Mutex + 34,
  CheckpointLsn = Mutex + 36,
  CheckpointTimeMs = Mutex + 38,
  LastIdBeforeRestart = Mutex + 40,
  ChildAborts = Mutex + 42,
  /** For each thread, the oldest visible position of its snapshots, or 0. */
  Pins = Mutex + 48,
  Queues = Pins + 2 * 256,
  /** The writer slots in use come first, then the free ones. */
  WriterOrder = Queues + 32 * 16,
  Writers = WriterOrder + 65536,
  Slots = Writers + 16 * 65536,
  Xids = Slots + 16 * 65536,
  /**
   * For each writer slot, the thread that held its transaction tree at the last restart. A prepared one goes back to
   * it.
   */
  PreparedOwners = Xids + 34 * 65536,
  Size = PreparedOwners + 65536,
}

/** A cache line each, since their owners write them with every change. */
export const enum Writer {
  First = 0,
  Last = 2,
  /** Its index in `WriterOrder`. */
  Place = 4,
  /** The `fileBit` of each file that it has changed. It is set before the change is logged. */
  Files = 5,
  /** A double: its locker's ticket. */
  Ticket = 6,
  Size = 16,
}

export const enum TxnSlot {
  State = 0,
  /** Among the free slots, or in the commit queue. */
  Next = 1,
  Writer = 2,
  /** A bit for each line of queues whose consumers must hear of its end. */
  QueueLines = 3,
  /** Where the log ended when it began, and for a commit in the queue, what it needs. */
  BeginLsn = 4,
  Needs = 6,
  MadeTombstones = 12,
  /** A double: the oldest visible position of its last snapshot. */
  Pin = 14,
  Size = 16,
  XidWords = 34,
}

/** Doubles: how far the log must be written, synced, and acknowledged by the replication group. */
export const enum Need {
  Written = 0,
  Durable = 2,
  Acknowledged = 4,
}

export const enum QueueLine {
  /** Raised whenever a record may have become free to take. */
  News = 0,
  /** Raised when that may be a record which consumers have ruled out. */
  Rewinds = 1,
  /** Held from choosing a number to inserting its record, so that records arrive in order. */
  TailMutex = 2,
  Size = 16,
  Count = 32,
}

export const enum TxnState {
  Free,
  Running,
  Prepared,
  /** It is in the commit queue. Whoever first sees it safe makes it final. */
  Committing,
  /** Readers see its changes. Its own thread releases its locks, or the actor does if that takes long. */
  Final,
  Finishing,
}

export const MAX_XID_BYTES = 128

export const writerWord = (writer: number): number => TxnWord.Writers + writer * Writer.Size
export const txnSlotWord = (slot: number): number => TxnWord.Slots + slot * TxnSlot.Size

export const TXN_REGION_WORDS: number = TxnWord.Size

/** For the supervisor, when a thread has ended. */
export function clearPin(buffer: SharedArrayBuffer, threadSlot: number): void {
  new Float64Array(buffer)[(TxnWord.Pins >> 1) + threadSlot] = 0
}

/**
 * Empties this region and the lock region for a new epoch. Ids go on, so that none is used twice, snapshots keep their
 * pins, and prepared transactions their owners.
 */
export function clearTxnAndLockMemory(buffer: SharedArrayBuffer, lockBuffer: SharedArrayBuffer): void {
  const words = new Int32Array(buffer)
  const locks = new Int32Array(lockBuffer)
  for (let slot = words[TxnWord.SlotsUsed]; slot > 0; slot--) {
    const state = words[txnSlotWord(slot) + TxnSlot.State]
    if (state !== TxnState.Running && state !== TxnState.Prepared) continue
    words[TxnWord.PreparedOwners + words[txnSlotWord(slot) + TxnSlot.Writer]] = creatorOfLocker(locks, slot)
  }
  clearLockMemory(lockBuffer, words[TxnWord.SlotsUsed])
  words.fill(0, writerWord(0), writerWord(words[TxnWord.WritersUsed] + 1))
  words.fill(0, txnSlotWord(0), txnSlotWord(words[TxnWord.SlotsUsed] + 1))
  words.fill(0, 0, LogWord.Ring)
  words.fill(0, TxnWord.Mutex, TxnWord.LastId)
  words.fill(0, TxnWord.Queues, TxnWord.WriterOrder)
  const doubles = new Float64Array(buffer)
  doubles[TxnWord.LastIdBeforeRestart >> 1] = doubles[TxnWord.LastId >> 1]
}
