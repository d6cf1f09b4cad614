import { copyBytes } from '../../common/bytes.js'
import { heapStart } from '../btree/node-edit.js'
import {
  countOf,
  LeafField,
  NodeField,
  prefixLengthOf,
  restLength,
  sizeOf,
  SlotField,
  slotsOffset,
  stampLsn,
  Tag,
  tagOf,
} from '../btree/node-layout.js'
import { HEAD_SIGN } from '../btree/node-search.js'
import type { Batch } from './span.js'

const CACHE_LINE_BYTES = 64

/** Cells lie in no order, so each would wait for memory alone. Read in order, their lines arrive together. */
function touchCells(view: DataView, page: number): number {
  const end = page + sizeOf(view, page)
  let sum = 0
  for (let at = page + Math.max(0, heapStart(view, page)); at < end; at += CACHE_LINE_BYTES) sum ^= view.getUint8(at)
  return sum
}

/**
 * The inner loop of a scan through a snapshot. It copies records from `first` toward `end` for as long as each is
 * older than the oldest visible position and has its value in the leaf, and returns the index at which it stopped.
 */
export function copyVisibleRun(
  view: DataView,
  page: number,
  first: number,
  end: number,
  oldestVisible: number,
  batch: Batch,
  max: number,
): number {
  const { bytes, skipsValues } = batch
  const prefixLength = prefixLengthOf(view, page)
  const slots = page + slotsOffset(prefixLength)
  const step = end < first ? -1 : 1
  if (!skipsValues && Math.min(max, (end - first) * step) * 2 > countOf(view, page))
    batch.touched = touchCells(view, page)
  let index = first
  for (; index !== end && batch.count < max; index += step) {
    const slot = slots + index * SlotField.Size
    const head = view.getInt32(slot + SlotField.Head, true) ^ HEAD_SIGN
    const cell = page + view.getUint16(slot + SlotField.Cell, true)
    const keyLength = view.getUint16(slot + SlotField.KeyLength, true)
    const rest = restLength(keyLength)
    const tag = tagOf(view, cell + rest)
    if (tag >= Tag.Overflow || stampLsn(view, cell + rest) >= oldestVisible) break
    const length = skipsValues ? 0 : tag
    bytes.reserve(prefixLength + keyLength + length)
    const out = bytes.view
    const suffix = bytes.length + prefixLength
    copyBytes(view, page + NodeField.Prefix, out, bytes.length, prefixLength)
    out.setInt32(suffix, head)
    copyBytes(view, cell, out, suffix + SlotField.HeadBytes, rest)
    copyBytes(view, cell + rest + LeafField.Value, out, suffix + keyLength, length)
    bytes.length = suffix + keyLength
    batch.endKey()
    bytes.length += length
    batch.endRecord()
  }
  return index
}
