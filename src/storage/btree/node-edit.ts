import { Bytes, copyBytes } from '../../common/bytes.js'
import { FileLimit } from '../../regions/buffer/file-id.js'
import { PageField } from '../../regions/buffer/page-header.js'
import {
  BRANCH_PAYLOAD_BYTES,
  countOf,
  LeafField,
  levelOf,
  NodeField,
  PageType,
  payloadAt,
  prefixLengthOf,
  restLength,
  sizeOf,
  SlotField,
  slotOf,
  slotsOffset,
  tagOf,
  valueLength,
} from './node-layout.js'
import { headOf, readKey } from './node-search.js'

// Every function here needs the page latched, or private. Each is deterministic, since redo calls them too.

export const newPageBuffer = (): DataView => new DataView(new ArrayBuffer(FileLimit.MaxPageBytes + 8))

const rebuilt = newPageBuffer()
const movedKey = new Bytes()

const get = (view: DataView, page: number, field: NodeField): number => view.getUint16(page + field, true)

function add(view: DataView, page: number, field: NodeField, change: number): void {
  const sum = get(view, page, field) + change
  view.setUint16(page + field, sum, true)
}

/** Where the slots end and where the cells start, from the start of the page. */
export const slotsEnd = (view: DataView, page: number): number => slotOf(view, page, countOf(view, page)) - page
export const heapStart = (view: DataView, page: number): number =>
  sizeOf(view, page) - get(view, page, NodeField.HeapBytes)

export const freeBytes = (view: DataView, page: number): number =>
  heapStart(view, page) - slotsEnd(view, page) + get(view, page, NodeField.Garbage)

const payloadBytes = (view: DataView, page: number, payload: number): number =>
  levelOf(view, page) > 0 ? BRANCH_PAYLOAD_BYTES : LeafField.Value + valueLength(tagOf(view, payload))

export function cellBytes(view: DataView, page: number, slot: number): number {
  const keyLength = view.getUint16(slot + SlotField.KeyLength, true)
  return restLength(keyLength) + payloadBytes(view, page, payloadAt(view, page, slot))
}

/** What a new record or separator takes, slot included. */
export const bytesNeeded = (view: DataView, page: number, keyLength: number, payloadLength: number): number =>
  SlotField.Size + restLength(keyLength - prefixLengthOf(view, page)) + payloadLength

/** What some of a page's records would take, slots included, under another prefix. */
export function bytesUnderPrefix(view: DataView, page: number, prefixLength: number): number {
  const growth = prefixLengthOf(view, page) - prefixLength
  let bytes = 0
  for (let index = 0, count = countOf(view, page); index < count; index++) {
    const slot = slotOf(view, page, index)
    const keyLength = view.getUint16(slot + SlotField.KeyLength, true)
    bytes += SlotField.Size + cellBytes(view, page, slot) - restLength(keyLength) + restLength(keyLength + growth)
  }
  return bytes
}

/** Starts an empty node at the front of a private buffer. */
export function startNode(
  node: DataView,
  pageBytes: number,
  level: number,
  prefix: DataView,
  prefixStart: number,
  prefixLength: number,
): void {
  for (let offset = 0; offset < slotsOffset(prefixLength); offset += 4) node.setInt32(offset, 0)
  node.setUint8(NodeField.Type, PageType.Node)
  node.setUint8(NodeField.Level, level)
  node.setUint8(NodeField.SizeClass, 31 - Math.clz32(pageBytes / FileLimit.MinPageBytes))
  node.setUint16(NodeField.PrefixLength, prefixLength, true)
  copyBytes(prefix, prefixStart, node, NodeField.Prefix, prefixLength)
}

/** Adds a slot and a cell for a whole key, and returns where its payload goes. The page must have room. */
export function insertCell(
  view: DataView,
  page: number,
  index: number,
  key: DataView,
  keyStart: number,
  keyLength: number,
  payloadLength: number,
): number {
  const suffix = keyStart + prefixLengthOf(view, page)
  const length = keyStart + keyLength - suffix
  const rest = restLength(length)
  if (heapStart(view, page) - slotsEnd(view, page) < SlotField.Size + rest + payloadLength) compact(view, page)
  const slot = slotOf(view, page, index)
  for (let from = page + slotsEnd(view, page) - 4; from >= slot; from -= 4) {
    view.setInt32(from + SlotField.Size, view.getInt32(from, true), true)
  }
  add(view, page, NodeField.Count, 1)
  add(view, page, NodeField.HeapBytes, rest + payloadLength)
  const cell = heapStart(view, page)
  const head = headOf(key, suffix, length)
  view.setInt32(slot + SlotField.Head, head, true)
  view.setUint16(slot + SlotField.Cell, cell, true)
  view.setUint16(slot + SlotField.KeyLength, length, true)
  copyBytes(key, suffix + SlotField.HeadBytes, view, page + cell, rest)
  return page + cell + rest
}

export function removeCell(view: DataView, page: number, index: number): void {
  const slot = slotOf(view, page, index)
  add(view, page, NodeField.Garbage, cellBytes(view, page, slot))
  add(view, page, NodeField.Count, -1)
  copyBytes(view, slot + SlotField.Size, view, slot, page + slotsEnd(view, page) - slot)
}

/** Makes a record's payload another length, in place if it can, and returns where it is. Its content is lost. */
export function resizePayload(view: DataView, page: number, index: number, payloadLength: number): number {
  const slot = slotOf(view, page, index)
  const payload = payloadAt(view, page, slot)
  const spare = payloadBytes(view, page, payload) - payloadLength
  if (spare >= 0) {
    if (spare > 0) add(view, page, NodeField.Garbage, spare)
    return payload
  }
  const rest = restLength(view.getUint16(slot + SlotField.KeyLength, true))
  if (heapStart(view, page) - slotsEnd(view, page) < rest + payloadLength) {
    readKey(view, page, index, movedKey)
    removeCell(view, page, index)
    return insertCell(view, page, index, movedKey.view, 0, movedKey.length, payloadLength)
  }
  add(view, page, NodeField.Garbage, cellBytes(view, page, slot))
  add(view, page, NodeField.HeapBytes, rest + payloadLength)
  const cell = heapStart(view, page)
  copyBytes(view, payload - rest, view, page + cell, rest)
  view.setUint16(slot + SlotField.Cell, cell, true)
  return page + cell + rest
}

/** Appends records `from` up to `to` to a private node, whose prefix may differ from the page's. */
export function appendCells(node: DataView, view: DataView, page: number, from: number, to: number): void {
  const samePrefix = prefixLengthOf(node, 0) === prefixLengthOf(view, page)
  for (let index = from; index < to; index++) {
    const slot = slotOf(view, page, index)
    if (samePrefix) {
      const bytes = cellBytes(view, page, slot)
      const newSlot = slotsEnd(node, 0)
      add(node, 0, NodeField.Count, 1)
      add(node, 0, NodeField.HeapBytes, bytes)
      copyBytes(view, slot, node, newSlot, SlotField.Size)
      const cell = heapStart(node, 0)
      node.setUint16(newSlot + SlotField.Cell, cell, true)
      copyBytes(view, page + view.getUint16(slot + SlotField.Cell, true), node, cell, bytes)
    } else {
      const payload = payloadAt(view, page, slot)
      const bytes = payloadBytes(view, page, payload)
      readKey(view, page, index, movedKey)
      copyBytes(
        view,
        payload,
        node,
        insertCell(node, 0, countOf(node, 0), movedKey.view, 0, movedKey.length, bytes),
        bytes,
      )
    }
  }
}

/** Keeps the first `count` records, under a prefix that may be longer, and drops the garbage. */
export function keepFirst(
  view: DataView,
  page: number,
  count: number,
  prefix: DataView,
  prefixStart: number,
  prefixLength: number,
): void {
  const pageBytes = sizeOf(view, page)
  startNode(rebuilt, pageBytes, levelOf(view, page), prefix, prefixStart, prefixLength)
  copyBytes(view, page + NodeField.Run, rebuilt, NodeField.Run, NodeField.Prefix - NodeField.Run)
  appendCells(rebuilt, view, page, 0, count)
  const cells = heapStart(rebuilt, 0)
  copyBytes(rebuilt, PageField.Content, view, page + PageField.Content, slotsEnd(rebuilt, 0) - PageField.Content)
  copyBytes(rebuilt, cells, view, page + cells, pageBytes - cells)
}

function compact(view: DataView, page: number): void {
  keepFirst(view, page, countOf(view, page), view, page + NodeField.Prefix, prefixLengthOf(view, page))
}

/** Whether an insert at `index` follows the one before it. */
export function continuesRun(view: DataView, page: number, index: number): boolean {
  return index === countOf(view, page) || index === get(view, page, NodeField.LastInsert) + 1
}

/** Call it before the insert. */
export function noteInsert(view: DataView, page: number, index: number): void {
  const run = continuesRun(view, page, index) ? Math.min(view.getUint8(page + NodeField.Run) + 1, 255) : 0
  view.setUint8(page + NodeField.Run, run)
  view.setUint16(page + NodeField.LastInsert, index, true)
}
