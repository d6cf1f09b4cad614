/**
 * The profile's buffer. The lock actor starts and stops a recording; every thread writes to it meanwhile, with no
 * mutex of its own. It outlives a restart, and costs address space alone until it is used.
 *
 * 1. An entry's note and its pending record change under the mutex of the entry's partition.
 * 2. A thread alone writes its row of stalls.
 * 3. A record is listed on its shelf only once it is whole, so a thread may die at any point.
 */
import { entryNumber, LOCK_REGION_WORDS } from '../../regions/lock/lock-layout.js'
import { Threads } from '../../runtime/memory/control-layout.js'
import { Stall } from '../../runtime/memory/observer.js'

/** The values of `Control.Profiling`. */
export const enum Profiling {
  Off,
  On,
  WithStacks,
  /** Waits may end, but none begins. */
  Stopping,
}

export const enum Header {
  /** Counts recordings, so that a thread can tell when the stacks it has numbered are forgotten. */
  Serial = 0,
  Stacks = 1,
  /** Doubles. */
  StartMs = 2,
  StartedAt = 4,
  /** The engine's counters at the start. */
  Baselines = 16,
  Size = Baselines + 128,
}

export const enum Series {
  Steps = 128,
  /** Locks, log syncs, page reads, and all mutexes together. */
  Count = Stall.FirstMutex + 1,
}

/** In doubles. */
export const enum StallRow {
  StepMs = 0,
  Dropped = 1,
  Counts = 2,
  TotalsMs = Counts + Stall.Kinds,
  Series = 24,
  Size = StallRow.Series + 4 * 128,
}

/** What is known about a lock entry beyond what the lock table holds. */
export const enum Note {
  /** One more than the generation of the entry that `Stack` belongs to. */
  Generation = 0,
  Stack = 1,
  /** The first word of its pending slot, or 0. */
  Pending = 2,
  /** A double; 0 unless the entry waits. */
  StartMs = 4,
  Size = 6,
}

/** Holds the record of a wait until it ends, when its length decides whether it is kept. */
export const enum Pending {
  Entry = 0,
  /** 0 until the record is whole. */
  Words = 1,
  Record = 2,
  Size = 1024,
  Slots = 8192,
}

/**
 * Followed by the object's name (for a range, the key wanted and the two bounds), and then by the claims: waiter,
 * holders, queued.
 */
export const enum WaitRecord {
  /** Doubles. */
  StartMs = 0,
  EndMs = 2,
  Status = 4,
  Space = 5,
  Holders = 6,
  Queued = 7,
  Upgrade = 8,
  RangeKind = 9,
  RangeSerial = 10,
  Size = 12,
  MaxHolders = 4,
  MaxQueued = 2,
  MaxNameBytes = 2560,
}

/** Followed by the locker's name. */
export const enum ClaimRecord {
  /** Doubles. */
  Locker = 0,
  RootId = 2,
  ThreadId = 4,
  Mode = 5,
  Stack = 6,
  Size = 7,
}

/** Bytes are stored as a length word, which is this if there are none, and then padded to an even word. */
export const NO_BYTES = -1
export const wordAfterBytes = (word: number, length: number): number =>
  (word + 2 + ((Math.max(length, 0) + 3) >> 2)) & ~1

/** An append-only store: two counters, an index of where the records start, and the records. */
export interface ShelfLayout {
  counters: number
  index: number
  maxRecords: number
  records: number
  end: number
}

function shelfAt(word: number, maxRecords: number, recordWords: number): ShelfLayout {
  const index = word + 16
  return { counters: word, index, maxRecords, records: index + maxRecords, end: index + maxRecords + recordWords }
}

const MIB_WORDS = 256 * 1024
export const WAITS = shelfAt(Header.Size, 160_000, 16 * MIB_WORDS)
/** Each is a count of members, a spare word, and a wait record for each, the victim first. */
export const DEADLOCKS = shelfAt(WAITS.end, 1000, 2 * MIB_WORDS)
/** Each is the JSON of its frames. A stack's number is one more than its place here. */
export const STACKS = shelfAt(DEADLOCKS.end, 8192, 4 * MIB_WORDS)

export const STALL_ROWS = STACKS.end
export const PENDING = STALL_ROWS + Threads.Max * StallRow.Size * 2
export const NOTES = PENDING + Pending.Slots * Pending.Size

/** Entries are 32 words long, so no two have the same note. */
export const noteOf = (entry: number): number => NOTES + entryNumber(entry) * Note.Size
export const RECORDER_WORDS = noteOf(LOCK_REGION_WORDS) + Note.Size
