import { Bytes, commonPrefixLength, copyBytes } from '../../common/bytes.js'
import { cellBytes, insertCell, startNode } from './node-edit.js'
import { countOf, NodeField, payloadAt, restLength, SlotField, slotOf, slotsOffset } from './node-layout.js'
import { readKey } from './node-search.js'

/** A whole key, and where its payload is in a latched page. */
export interface Cell {
  key: Bytes
  view: DataView
  payload: number
  payloadBytes: number
}

export const sharedLength = (a: Bytes, b: Bytes): number =>
  commonPrefixLength(a.view, 0, b.view, 0, Math.min(a.length, b.length))

export function cellsOf(view: DataView, page: number): Cell[] {
  return Array.from({ length: countOf(view, page) }, (_, index) => {
    const slot = slotOf(view, page, index)
    const payloadBytes = cellBytes(view, page, slot) - restLength(view.getUint16(slot + SlotField.KeyLength, true))
    return { key: readKey(view, page, index, new Bytes()), view, payload: payloadAt(view, page, slot), payloadBytes }
  })
}

/** The cells of two neighbouring pages, to be dealt out anew. */
export class CellRun {
  readonly cells: Cell[]
  /** For each prefix length, what the cells before each index take. */
  private readonly sums = new Map<number, number[]>()

  constructor(cells: Cell[]) {
    this.cells = cells
  }

  /** How much of a page the cells from `from` up to `to` would fill. */
  bytesOf(from: number, to: number, prefixLength: number): number {
    let sums = this.sums.get(prefixLength)
    if (!sums) {
      this.sums.set(prefixLength, (sums = [0]))
      for (const { key, payloadBytes } of this.cells) {
        sums.push(sums.at(-1)! + SlotField.Size + restLength(key.length - prefixLength) + payloadBytes)
      }
    }
    return slotsOffset(prefixLength) + sums[to] - sums[from]
  }

  /** Builds a node of them in a private buffer. `prefix` starts with the node's prefix. */
  write(node: DataView, shape: NodeShape, from: number, to: number): DataView {
    const { firstChild } = shape
    startNode(node, shape.pageBytes, shape.level, shape.prefix.view, 0, shape.prefixLength)
    if (shape.level > 0) node.setInt32(NodeField.FirstChild, firstChild, true)
    for (let index = from; index < to; index++) {
      const { key, view, payload, payloadBytes } = this.cells[index]
      const target = insertCell(node, 0, index - from, key.view, 0, key.length, payloadBytes)
      copyBytes(view, payload, node, target, payloadBytes)
    }
    return node
  }
}

export interface NodeShape {
  pageBytes: number
  level: number
  prefix: Bytes
  prefixLength: number
  firstChild: number
}
