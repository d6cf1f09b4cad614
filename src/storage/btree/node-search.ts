import { commonPrefixLength, compareBytes, copyBytes, type Bytes } from '../../common/bytes.js'
import { countOf, NodeField, prefixLengthOf, restLength, SlotField, slotOf, slotsOffset } from './node-layout.js'

/** Flipping a head's top bit makes signed comparison agree with byte order. */
export const HEAD_SIGN = -0x80000000

const WIDE_ROUND_SLOTS = 128

/** Up to four key bytes, padded with zeros, as an integer that orders as they do. Four bytes must be readable. */
export function headOf(key: DataView, start: number, length: number): number {
  if (length >= SlotField.HeadBytes) return key.getInt32(start) ^ HEAD_SIGN
  return length > 0 ? (key.getInt32(start) & (-1 << (32 - 8 * length))) ^ HEAD_SIGN : HEAD_SIGN
}

/** The key's index, or the bitwise complement of where it would go. The key must have the page's prefix. */
export function search(view: DataView, page: number, key: Bytes): number {
  const prefixLength = prefixLengthOf(view, page)
  const length = key.length - prefixLength
  const head = headOf(key.view, prefixLength, length)
  const slots = page + slotsOffset(prefixLength)
  const count = countOf(view, page)
  const first = firstHeadAtLeast(view, slots, count, head)
  if (first === count || view.getInt32(slots + first * SlotField.Size, true) !== head) return ~first
  const isAlone = first + 1 === count || view.getInt32(slots + (first + 1) * SlotField.Size, true) !== head
  return searchEqualHeads(view, page, key, first, isAlone ? first + 1 : count)
}

/**
 * Goes on from `low`, whose head is the key's. Every key between two others shares as much with the wanted one as both
 * of those do, so a long shared beginning is not compared again and again.
 */
function searchEqualHeads(view: DataView, page: number, key: Bytes, low: number, high: number): number {
  const prefixLength = prefixLengthOf(view, page)
  const slots = page + slotsOffset(prefixLength)
  const head = view.getInt32(slots + low * SlotField.Size, true)
  const length = key.length - prefixLength
  const rest = prefixLength + SlotField.HeadBytes
  let sharedWithLow = 0
  let sharedWithHigh = 0
  while (low < high) {
    const middle = (low + high) >> 1
    const slot = slots + middle * SlotField.Size
    let order = 1
    let same = 0
    if (view.getInt32(slot + SlotField.Head, true) === head) {
      const slotLength = view.getUint16(slot + SlotField.KeyLength, true)
      const cell = page + view.getUint16(slot + SlotField.Cell, true)
      const limit = restLength(Math.min(slotLength, length))
      same = Math.min(sharedWithLow, sharedWithHigh)
      same += commonPrefixLength(view, cell + same, key.view, rest + same, limit - same)
      order = same < limit ? view.getUint8(cell + same) - key.view.getUint8(rest + same) : slotLength - length
    }
    if (order === 0) return middle
    if (order < 0) {
      low = middle + 1
      sharedWithLow = same
    } else {
      high = middle
      sharedWithHigh = same
    }
  }
  return ~low
}

/**
 * Compares three heads at a time and adds the outcomes up. No branch depends on the keys, so none is mispredicted, and
 * the three loads wait for memory together.
 */
function firstHeadAtLeast(view: DataView, slots: number, count: number, head: number): number {
  let low = 0
  let size = count
  // A branch's slots cover many cache lines, and a wider first round saves a wait for one.
  if (size >= WIDE_ROUND_SLOTS) {
    const eighth = size >> 3
    for (let index = eighth - 1; index < 7 * eighth; index += eighth) {
      low += eighth * +(view.getInt32(slots + index * SlotField.Size, true) < head)
    }
    size -= 7 * eighth
  }
  for (; size >= 4; size -= 3 * (size >> 2)) {
    const step = (size >> 2) * SlotField.Size
    const before = slots + (low - 1) * SlotField.Size
    const quartersBelow =
      +(view.getInt32(before + step, true) < head) +
      +(view.getInt32(before + 2 * step, true) < head) +
      +(view.getInt32(before + 3 * step, true) < head)
    low += quartersBelow * (size >> 2)
  }
  let first = low
  for (let index = low; index < low + size; index++)
    first += +(view.getInt32(slots + index * SlotField.Size, true) < head)
  return first
}

/** The index of the first key at or after this one, which need not belong to the page. */
export function lowerBound(view: DataView, page: number, key: Bytes): number {
  const prefixLength = prefixLengthOf(view, page)
  const order = compareBytes(
    key.view,
    0,
    Math.min(key.length, prefixLength),
    view,
    page + NodeField.Prefix,
    prefixLength,
  )
  if (order !== 0) return order < 0 ? 0 : countOf(view, page)
  const found = search(view, page, key)
  return found < 0 ? ~found : found
}

export function hasKeyAt(view: DataView, page: number, index: number, key: Bytes): boolean {
  const prefixLength = prefixLengthOf(view, page)
  const length = key.length - prefixLength
  const slot = slotOf(view, page, index)
  if (view.getUint16(slot + SlotField.KeyLength, true) !== length) return false
  const cell = page + view.getUint16(slot + SlotField.Cell, true)
  const rest = restLength(length)
  return (
    view.getInt32(slot + SlotField.Head, true) === headOf(key.view, prefixLength, length) &&
    commonPrefixLength(view, cell, key.view, prefixLength + SlotField.HeadBytes, rest) === rest &&
    commonPrefixLength(view, page + NodeField.Prefix, key.view, 0, prefixLength) === prefixLength
  )
}

export function appendKey(view: DataView, page: number, index: number, out: Bytes): Bytes {
  const prefixLength = prefixLengthOf(view, page)
  const slot = slotOf(view, page, index)
  const length = view.getUint16(slot + SlotField.KeyLength, true)
  out.reserve(prefixLength + length)
  const head = out.length + prefixLength
  copyBytes(view, page + NodeField.Prefix, out.view, out.length, prefixLength)
  out.view.setInt32(head, view.getInt32(slot + SlotField.Head, true) ^ HEAD_SIGN)
  const cell = page + view.getUint16(slot + SlotField.Cell, true)
  copyBytes(view, cell, out.view, head + SlotField.HeadBytes, restLength(length))
  out.length = head + length
  return out
}

export function readKey(view: DataView, page: number, index: number, out: Bytes): Bytes {
  out.length = 0
  return appendKey(view, page, index, out)
}
