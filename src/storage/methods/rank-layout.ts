import { Bytes } from '../../common/bytes.js'

/** The first byte of a key in a file's `Counts` tree. Those from 1 up are the levels of the rank index. */
export const enum CountsPrefix {
  Runs = 0,
  Tally = 0xfe,
  Root = 0xff,
}

/** The value of a node of the rank index. It is short enough never to leave its leaf. */
export const enum RankField {
  /** A double. */
  Weight = 0,
  Children = 8,
  Level = 9,
  Size = 10,
}

/** A node stands for all entries from its key up to the next node of its level. Level 0 is the entries themselves. */
export interface RankNode {
  level: number
  key: Bytes
  weight: number
  children: number
}

export const prefixed = (prefix: number, key: Bytes): Bytes =>
  new Bytes(key.length + 1).appendByte(prefix).append(key.view, 0, key.length)

export function encodeRankNode({ weight, children, level }: RankNode): Bytes {
  const value = new Bytes(RankField.Size)
  value.view.setFloat64(RankField.Weight, weight, true)
  value.view.setUint8(RankField.Children, children)
  value.view.setUint8(RankField.Level, level)
  value.length = RankField.Size
  return value
}

export const decodeRankNode = (key: Bytes, view: DataView, at: number): RankNode => ({
  key,
  level: view.getUint8(at + RankField.Level),
  weight: view.getFloat64(at + RankField.Weight, true),
  children: view.getUint8(at + RankField.Children),
})
