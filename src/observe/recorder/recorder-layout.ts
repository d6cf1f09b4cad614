/**
 * The profile's buffer. The lock actor starts and stops a recording; every thread writes to it meanwhile, with no
 * mutex of its own. It outlives a restart, and costs address space alone until it is used.
 *
 * 1. An entry's note and its pending record change under the mutex of the entry's partition.
 * 2. A thread alone writes its row of stalls.
 * 3. A thread alone writes its rows of a tally, and the phase of its transactions.
 * 4. A record is listed on its shelf only once it is whole, so a thread may die at any point.
 */
import { entryNumber, LOCK_REGION_WORDS, LockLimit } from '../../regions/lock/lock-layout.js'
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
  /** The last id of a transaction that began before the profile. */
  LastIdBefore = 6,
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
  Flags = 8,
  RangeKind = 9,
  RangeSerial = 10,
  /** The waiter's stack, which may be captured only once the wait has begun. */
  Stack = 11,
  Size = 12,
  MaxHolders = 4,
  MaxQueued = 2,
  MaxNameBytes = 2560,
}

export const enum WaitFlag {
  Upgrade = 1,
  /** A holder on the waiter's thread has run in this turn of the event loop, so the waiter may be its own call. */
  FollowsHolder = 2,
}

/** Followed by the locker's name. */
export const enum ClaimRecord {
  /** Doubles. */
  Locker = 0,
  RootId = 2,
  ThreadId = 4,
  Mode = 5,
  Stack = 6,
  /** Its transaction tree's row in the profile's tally, or an `Untraced`. */
  Row = 7,
  /** 0 in the process that owns the environment. */
  Pid = 8,
  Size = 9,
}

export const enum Untraced {
  /** A plain locker, or a transaction that began before the profile. */
  Unknown = 0,
  LoneWrite = -1,
}

/** What a transaction tree is doing. */
export const enum Doing {
  /** It is counted, but not followed. */
  Unknown,
  Call,
  /** Between two calls, while the event loop has turned. */
  Await,
  /** Between two calls, while it has not. */
  Work,
  /** Ready to go on, while its thread runs something else. */
  EventLoop,
  /** The end of an await, during which the thread was blocked: by other code, or by what follows the await. */
  BlockedAfterAwait,
  /** Between two calls from another process. */
  Elsewhere,
  Commit,
  Recording,
}

/** For each locker slot. Slots are reused, so each group of fields has the id that it is about. */
export const enum SlotNote {
  /** Doubles: when the transaction began, or was first seen. */
  BornId = 0,
  BornMs = 2,
  /** Doubles: since when others have had reason to wait for the tree. */
  WantedId = 4,
  WantedMs = 6,
  /** Doubles: the traced transaction, the start of what it is doing, and the end of its last lock wait. */
  TracedId = 8,
  SinceMs = 10,
  GrantedMs = 12,
  Row = 14,
  Doing = 15,
  /** Of its last call. */
  Stack = 16,
  Size = 32,
}

/** A stretch of time in which a transaction tree that others wanted did one thing. Short calls have no record. */
export const enum StretchRecord {
  /** Doubles. */
  RootId = 0,
  StartMs = 2,
  EndMs = 4,
  /** How much of it the thread spent waiting for a core. */
  PreemptedMs = 6,
  Doing = 8,
  Row = 9,
  /** A hash of the calls before it. */
  Path = 10,
  /** The stacks of the calls on either side. */
  From = 11,
  To = 12,
  Size = 14,
}

/** In `StretchRecord.To`, where no call follows. */
export const enum Bound {
  /** The profile stopped first. */
  StillOpen = -1,
  /** The transaction's commit or abort. */
  End = -2,
}

/** The rare things that are recorded as JSON. `row` is as in a claim. */
export type Notice =
  | { kind: 'conflict'; row: number; stack: number; fileId: number; key: string }
  /** An await of this transaction ended in the turn of the event loop in which these lockers' waits timed out. */
  | { kind: 'awaited'; lockers: number[]; rootId: number }
  | { kind: 'snapshot'; id?: number; name?: string; row: number; threadId: number; ageMs: number; logBytes: number }

export const enum Tallies {
  /** Further names share one row. */
  MaxNames = 200,
  /** One for each name on each thread that has used it. The first are each thread's row for the other names. */
  Rows = 2304,
  HeaderWords = 16,
}

/** In doubles. */
export const enum Count {
  Commits,
  /** Those that changed something. */
  Writes,
  Aborts,
  Deadlocks,
  Conflicts,
  Timeouts,
  WaitMs,
  TotalMs,
  /** In attempts that lost a deadlock or a conflict. */
  LostMs,
  /** A histogram of durations, with four buckets to each doubling from a microsecond. */
  Buckets,
  Size = 128,
}

export const enum TallyRow {
  /** The thread slot that writes it. It is set last. */
  Owner = 0,
  /** For a transaction with no name: the stack that began it. The name is then its function's. */
  Stack = 1,
  Name = 2,
  NameWords = 32,
  Counts = 48,
  /** The counts when the statistics were last cleared. */
  Cleared = Counts + 2 * Count.Size,
  Size = Cleared + 2 * Count.Size,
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
/** Each is the JSON of a `CapturedStack`. A stack's number is one more than its place here. */
export const STACKS = shelfAt(DEADLOCKS.end, 8192, 4 * MIB_WORDS)

export const STRETCHES = shelfAt(STACKS.end, 130_000, 8 * MIB_WORDS)
export const NOTICES = shelfAt(STRETCHES.end, 16_000, 2 * MIB_WORDS)

const TALLY_WORDS = Tallies.HeaderWords + Tallies.Rows * TallyRow.Size
/** Of named transactions, since the environment was opened. */
export const STANDING_TALLY = NOTICES.end
export const PROFILE_TALLY = STANDING_TALLY + TALLY_WORDS

const SLOT_NOTES = PROFILE_TALLY + TALLY_WORDS
/** Plain lockers share the note of slot 0, which no transaction has. */
export const slotNoteOf = (slot: number): number =>
  SLOT_NOTES + (slot < LockLimit.FirstPlainLocker ? slot : 0) * SlotNote.Size

export const STALL_ROWS = SLOT_NOTES + LockLimit.FirstPlainLocker * SlotNote.Size
export const PENDING = STALL_ROWS + Threads.Max * StallRow.Size * 2
export const NOTES = PENDING + Pending.Slots * Pending.Size

/** Entries are 32 words long, so no two have the same note. */
export const noteOf = (entry: number): number => NOTES + entryNumber(entry) * Note.Size
export const RECORDER_WORDS = noteOf(LOCK_REGION_WORDS) + Note.Size
