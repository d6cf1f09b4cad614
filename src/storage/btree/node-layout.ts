import { FileLimit } from '../../regions/buffer/file-id.js'

/**
 * A tree page: header, the prefix that all its keys share, slots growing up, and cells growing down from the end.
 *
 * The prefix is common to the two separators that fence the page in, so every key that a descent brings here has it.
 * A slot holds the next four bytes of its key as an integer; the cell holds the rest of the key, then its payload.
 *
 * Readers take no latch and may see a torn page. Every offset here is at most a few 16-bit fields past the page's
 * start, which the cache's slack covers.
 *
 * V8 does not inline a DataView's method if one of its arguments is a call, so hot code works those out first.
 */
export const enum NodeField {
  Type = 16,
  /** 0 for a leaf. */
  Level = 17,
  Count = 18,
  PrefixLength = 20,
  /** Bytes among the cells that no slot points to. */
  Garbage = 22,
  HeapBytes = 24,
  SizeClass = 26,
  /** Of a leaf: how many inserts in a row came in ascending order, and the place of the last. */
  Run = 27,
  LastInsert = 28,
  /** Of a branch: the child before the first separator. */
  FirstChild = 28,
  Prefix = 32,
}

export const enum PageType {
  Meta = 1,
  SpaceMap = 2,
  Node = 3,
  Directory = 4,
}

/** A slot is 8 bytes. */
export const enum SlotField {
  Head = 0,
  Cell = 4,
  /** The key's length without the prefix. */
  KeyLength = 6,
  Size = 8,
  HeadBytes = 4,
}

/** A branch's payload is the child after its separator. */
export const BRANCH_PAYLOAD_BYTES = 4

/** A leaf's payload starts with the stamp of the record's last change: its position in eighths, and its writer. */
export const enum LeafField {
  LsnLow = 0,
  LsnHigh = 4,
  Writer = 6,
  Tag = 8,
  Value = 10,
  StampBytes = 8,
}

/** A tag is the length of the value, or one of these. */
export const enum Tag {
  /** The value is in the file's overflow tree, and the cell holds its id and length. */
  Overflow = 0xfffe,
  /** A deleted record, kept until no snapshot needs the version before it. Also stands for no record at all. */
  Tombstone = 0xffff,
}

export const enum OverflowField {
  Id = 0,
  Length = 8,
  Size = 12,
}

/** No page has room for more slots. */
const COUNT_MASK = 0x1fff

export const countOf = (view: DataView, page: number): number =>
  view.getUint16(page + NodeField.Count, true) & COUNT_MASK
export const levelOf = (view: DataView, page: number): number => view.getUint8(page + NodeField.Level)
export const prefixLengthOf = (view: DataView, page: number): number =>
  view.getUint16(page + NodeField.PrefixLength, true)
export const sizeOf = (view: DataView, page: number): number =>
  FileLimit.MinPageBytes << (view.getUint8(page + NodeField.SizeClass) & 7)

export const slotsOffset = (prefixLength: number): number => NodeField.Prefix + ((prefixLength + 7) & ~7)
export const slotOf = (view: DataView, page: number, index: number): number =>
  page + slotsOffset(prefixLengthOf(view, page)) + index * SlotField.Size

/** How much of a key of this length, less its prefix, is in the cell. */
export const restLength = (keyLength: number): number =>
  keyLength > SlotField.HeadBytes ? keyLength - SlotField.HeadBytes : 0

export const payloadAt = (view: DataView, page: number, slot: number): number =>
  page + view.getUint16(slot + SlotField.Cell, true) + restLength(view.getUint16(slot + SlotField.KeyLength, true))
export const payloadOf = (view: DataView, page: number, index: number): number =>
  payloadAt(view, page, slotOf(view, page, index))

export const tagOf = (view: DataView, payload: number): number => view.getUint16(payload + LeafField.Tag, true)
export const valueLength = (tag: number): number =>
  tag < Tag.Overflow ? tag : tag === Tag.Tombstone ? 0 : OverflowField.Size

export const stampWriter = (view: DataView, stamp: number): number => view.getUint16(stamp + LeafField.Writer, true)
export const stampLsn = (view: DataView, stamp: number): number =>
  (view.getUint16(stamp + LeafField.LsnHigh, true) * 0x100000000 + view.getUint32(stamp + LeafField.LsnLow, true)) * 8

export function setStamp(view: DataView, stamp: number, lsn: number, writer: number): void {
  view.setUint32(stamp + LeafField.LsnLow, lsn / 8, true)
  view.setUint16(stamp + LeafField.LsnHigh, lsn / 0x800000000, true)
  view.setUint16(stamp + LeafField.Writer, writer, true)
}

/** Children count from 0, and child `index` lies between separators `index - 1` and `index`. */
export function childOf(view: DataView, page: number, index: number): number {
  const at = index === 0 ? page + NodeField.FirstChild : payloadOf(view, page, index - 1)
  return view.getInt32(at, true)
}

/** Where in the page that child's number is. */
export const childField = (view: DataView, page: number, index: number): number =>
  index === 0 ? NodeField.FirstChild : payloadOf(view, page, index - 1) - page

/** A third of a page, so that any split leaves room on both sides. It includes the slot and the prefix's padding. */
export const maxCellBytes = (pageBytes: number): number => Math.floor((pageBytes - NodeField.Prefix - 8) / 3)

/** What a leaf record costs besides its key and value. */
export const RECORD_OVERHEAD_BYTES = SlotField.Size + LeafField.Value

export const maxKeyBytes = (pageBytes: number): number =>
  maxCellBytes(pageBytes) - RECORD_OVERHEAD_BYTES - OverflowField.Size
