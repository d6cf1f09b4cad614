// An index is a B-tree in a file of its own, with an entry for each index key of each record.
//
// 1. An entry's key is the index key and then the record's key. So writers of different records lock different keys.
// 2. In a unique index, an index key with no null stands alone, and its lock decides which record gets it.
// 3. An entry's value is the length of its index key, and then the record's key unless the entry's key has that.
// 4. The index is whole once its Counts tree has the record `BUILT_KEY`, which commits with its catalog entry.
import { Bytes } from '../../common/bytes.js'

export const enum EntryField {
  /** 16 bits, little-endian. */
  IndexKeyBytes = 0,
  RecordKey = 2,
}

export const BUILT_KEY = new Bytes().appendByte(0)

export interface IndexEntry {
  /** As it is stored. */
  readonly key: Bytes
  readonly indexKeyBytes: number
  /** Whether the record's key is in the value, and not in the key. */
  readonly isUnique: boolean
}

export function writeEntryValue({ indexKeyBytes, isUnique }: IndexEntry, recordKey: Bytes, out: Bytes): Bytes {
  out.view.setUint16(EntryField.IndexKeyBytes, indexKeyBytes, true)
  out.length = EntryField.RecordKey
  return isUnique ? out.append(recordKey.view, 0, recordKey.length) : out
}

/** For an entry whose key, from `keyStart`, is directly followed by its value, from `valueStart` to `end`. */
export function readRecordKey(view: DataView, keyStart: number, valueStart: number, end: number, out: Bytes): Bytes {
  const start = Math.min(valueStart, keyStart + view.getUint16(valueStart + EntryField.IndexKeyBytes, true))
  const rest = Math.min(end, valueStart + EntryField.RecordKey)
  out.length = 0
  return start < valueStart ? out.append(view, start, valueStart - start) : out.append(view, rest, end - rest)
}

/**
 * In a batch that a scan of an index has filled, a record's key is the index key, the record's key, and in these last
 * bytes how much of those two the entry's key has.
 */
export const SCANNED_TRAILER_BYTES = 2
