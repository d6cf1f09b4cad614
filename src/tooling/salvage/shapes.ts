// A page does not say which tree it is in. For one that has lost its parent, its records must tell.
import type { Bytes } from '../../common/bytes.js'
import { Threads } from '../../runtime/memory/control-layout.js'
import { TreeId } from '../../storage/btree/meta-layout.js'
import { Tag } from '../../storage/btree/node-layout.js'
import { NUMBER_KEY_BYTES } from '../../storage/btree/number-key.js'
import { ExpiryPrefix, TIME_BYTES } from '../../storage/records/expiry-layout.js'
import { CountsPrefix, RankField } from '../../storage/methods/rank-layout.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import { MarkKey, PieceKey } from '../../storage/records/overflow-layout.js'

/** More than any file has records for. */
const MAX_RANK_LEVELS = 10

export const recordsTreeOf = ({ type }: Descriptor): TreeId =>
  type === 'hash' ? TreeId.Buckets : type === 'queue' ? TreeId.Queue : TreeId.Records

export function isPieceOrMark({ view, length }: Bytes): boolean {
  const isMark = length === MarkKey.Size && view.getFloat64(0) === 0
  const id = isMark ? view.getFloat64(MarkKey.Id) : length === PieceKey.Size ? view.getFloat64(PieceKey.Id) : NaN
  return Number.isSafeInteger(id) && id >= Threads.Max
}

/** The tree that a record with this key and tag looks to be in. */
export function treeOfRecord(descriptor: Descriptor, key: Bytes, tag: number): TreeId {
  const first: number = key.buffer[0]
  const hasLength = (bytes: number): boolean => tag === bytes || tag === Tag.Tombstone
  if (isPieceOrMark(key)) return TreeId.Overflow
  if (descriptor.expiry && key.length > 1) {
    const isRecordNumber = descriptor.type === 'recno' && key.length === NUMBER_KEY_BYTES
    const isTime = first === ExpiryPrefix.ByKey ? hasLength(TIME_BYTES) : first === ExpiryPrefix.ByTime && hasLength(0)
    if (isTime && !isRecordNumber) return TreeId.Expiry
  }
  if (descriptor.type === 'recno' && key.length !== NUMBER_KEY_BYTES) return TreeId.Counts
  const isRank = (first === CountsPrefix.Root || first < MAX_RANK_LEVELS) && hasLength(RankField.Size)
  return descriptor.recordNumbers && isRank ? TreeId.Counts : recordsTreeOf(descriptor)
}
