/** A log position, or LSN, is a byte offset in the one endless stream that the log files hold. 0 is none. */
export const enum LogLimit {
  FirstLsn = 8,
  /** Records start, and so end, at multiples of this. */
  Alignment = 8,
  MaxRecordBytes = 512 * 1024,
}

export const enum RecordType {
  /** A transaction's change to one record, with the version before it. */
  Change = 1,
  /** The undoing of a change. Only ever redone. */
  Restore = 2,
  /** An atomic action on several pages of one file: a split, a merge, a sweep of tombstones. Only ever redone. */
  Structure = 3,
  Commit = 4,
  Abort = 5,
  /** Some of the locks of a transaction that is about to be prepared. */
  Locks = 6,
  Prepare = 7,
  /** Where a replication master's generation starts. */
  Generation = 8,
  /** What a master knows to be acknowledged, and the position below which it may remove tombstones from here on. */
  Acknowledged = 9,
  /** The names of features that later records may depend on, as JSON. */
  Features = 10,
  /** Says that an earlier change in its chain, one with whole values, has been undone. Only change feeds read it. */
  Undone = 11,
}

/** A record of any other type is never skipped: it may have changed the meaning of all that follows. */
export const isKnownRecordType = (type: number): boolean => type >= RecordType.Change && type <= RecordType.Undone

export const enum CommitFlag {
  /** The commit is final only once the replication group has acknowledged it. */
  AwaitsGroup = 1,
  /** It only removed expired records. Nobody was promised it, so a full disk need not take it. */
  OnlyExpiry = 2,
}

/** Release 0.1.0 writes a commit with no body, and ignores this one. */
export const enum CommitField {
  /** A double: the time of day, in milliseconds since 1970. */
  TimeMs = 24,
  Size = 32,
}

/** Two doubles. */
export const enum AcknowledgedField {
  Position = 24,
  OldestVisible = 32,
  Size = 40,
}

/** A double: the position of the change. */
export const enum UndoneField {
  Change = 24,
  Size = 32,
}

/** Byte offsets in every record. */
export const enum RecordField {
  Length = 0,
  Checksum = 4,
  Type = 8,
  Flags = 9,
  /** u16: the writer slot of the transaction tree whose chain this record is in, or 0. */
  Writer = 10,
  /**
   * How far the durable position was behind this record, in units of the alignment. It tells damage from a torn tail.
   */
  DurableLag = 12,
  /** A double: the record before this one in the writer's chain, or 0. */
  Previous = 16,
  Body = 24,
}

export const alignRecord = (length: number): number => (length + LogLimit.Alignment - 1) & -LogLimit.Alignment

/** Without the first multiplication, one flipped bit in the next word could cancel a flipped top bit. */
const mix = (state: number, word: number): number => {
  const product = Math.imul(state ^ Math.imul(word, 0x85ebca77 | 0), 0x9e3779b1 | 0)
  return (product << 15) | (product >>> 17)
}

/**
 * Two lanes of multiply and rotate, seeded with the position, so that a record is valid only where it was written.
 * Each step is one-to-one, so any change within one word changes the result. A native CRC costs four times as much
 * on a small record, for the call alone.
 */
export function recordChecksum(words: Int32Array, start: number, lengthBytes: number, lsn: number): number {
  let even = mix(lsn | 0, lengthBytes)
  let odd = mix((lsn / 0x100000000) | 0, 0x1b873593)
  for (let word = start + 2, end = start + (lengthBytes >> 2); word < end; word += 2) {
    even = mix(even, words[word])
    odd = mix(odd, words[word + 1])
  }
  return mix(mix(even, 0), odd)
}

export const isRecordLength = (length: number): boolean =>
  length >= RecordField.Body && length <= LogLimit.MaxRecordBytes && length % LogLimit.Alignment === 0
