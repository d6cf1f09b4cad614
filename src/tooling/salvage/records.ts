import { Bytes } from '../../common/bytes.js'
import { describeKey } from '../../common/codecs/index.js'
import { MAX_VALUE_BYTES } from '../../api/record-codec.js'
import { TreeId } from '../../storage/btree/meta-layout.js'
import {
  countOf,
  LeafField,
  levelOf,
  maxKeyBytes,
  payloadOf,
  Tag,
  tagOf,
  valueLength,
} from '../../storage/btree/node-layout.js'
import { readKey, search } from '../../storage/btree/node-search.js'
import { ExpiryPrefix } from '../../storage/records/expiry-layout.js'
import { KeyFormat } from '../../storage/methods/key-format.js'
import { LABEL_BYTES } from '../../storage/methods/tied-values.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import { pieceKey, readOverflowRef, type OverflowRef } from '../../storage/records/overflow-layout.js'
import type { SalvagedHistory } from './history.js'
import { holds, LeafFinder } from './leaves.js'
import { ifReadable, type SalvagedPages } from './pages.js'
import { recordsTreeOf } from './shapes.js'

export interface SalvagedRecord {
  /** The key's encoding, or a record number. */
  key: Buffer | number
  value: Buffer
  /** When it expires, or 0. */
  expiresMs: number
}

/** Reads the committed records of one database from its salvaged pages, and tells `skip` of each loss. */
export class SalvagedDatabase {
  private readonly pages: SalvagedPages
  private readonly history: SalvagedHistory
  private readonly descriptor: Descriptor
  private readonly skip: (what: string) => void
  private readonly finder: LeafFinder
  private readonly rawKeys: KeyFormat
  private readonly keys: KeyFormat

  constructor(pages: SalvagedPages, history: SalvagedHistory, descriptor: Descriptor, skip: (what: string) => void) {
    this.pages = pages
    this.history = history
    this.descriptor = descriptor
    this.skip = skip
    this.finder = new LeafFinder(pages, descriptor)
    this.rawKeys = new KeyFormat({ ...descriptor, keyEncoding: 'binary' })
    this.keys = new KeyFormat(descriptor)
  }

  *records(): Generator<SalvagedRecord> {
    const { descriptor, finder } = this
    for (const page of finder.lostPages) {
      const caveat = finder.hasGuessed ? ', and deleted ones may be among them' : ''
      this.skip(
        `${this.placeOf(page)}, and any records on it. Those that it only led to are taken where found${caveat}`,
      )
    }
    const [key, lastKey] = [new Bytes(), new Bytes()]
    let lost: number[] = []
    let count = 0
    for (const leaf of finder.leavesOf(recordsTreeOf(descriptor))) {
      const view = this.leafAt(leaf.page)
      if (!view) lost.push(leaf.page)
      for (let index = 0; view && index < countOf(view, 0); index++) {
        if (!holds(leaf, readKey(view, 0, index, key).content())) continue
        if (lost.length > 0) this.skipLeaves(lost, lastKey, key)
        lost = []
        lastKey.assign(key)
        const record = this.recordAt(view, index, key)
        // With `renumber`, the stored keys are not the numbers.
        if (record) yield descriptor.renumber ? { ...record, key: ++count } : record
      }
    }
    if (lost.length > 0) this.skipLeaves(lost, lastKey, undefined)
  }

  private recordAt(view: DataView, index: number, key: Bytes): SalvagedRecord | undefined {
    const cell = new Bytes()
    const tag = this.committedCell(view, index, cell)
    if (tag === Tag.Tombstone) return undefined
    const stored = tag === Tag.Overflow ? this.largeValue(readOverflowRef(cell.view, 0)) : cell
    if (tag === undefined || !stored) {
      this.skip(
        `the record ${this.describe(key)}, ${stored ? 'whose committed value is lost with the log' : 'whose large value lacks a piece'}`,
      )
      return undefined
    }
    const value = this.descriptor.duplicates === 'sorted' ? this.sortedDuplicate(key, stored) : stored.content()
    return {
      key: this.rawKeys.codec.decode(key.buffer, 0, key.length) as Buffer | number,
      value,
      expiresMs: this.expiryOf(key),
    }
  }

  /** Appends the value to an empty `out`. */
  private committedCell(view: DataView, index: number, out: Bytes): number | undefined {
    const payload = payloadOf(view, 0, index)
    const tag = tagOf(view, payload)
    return this.history.committedVersion(
      view,
      payload,
      tag,
      out.append(view, payload + LeafField.Value, valueLength(tag)),
    )
  }

  private largeValue({ id, length }: OverflowRef): Bytes | undefined {
    const [key, piece, value] = [new Bytes(), new Bytes(), new Bytes()]
    for (let number = 0; value.length < Math.min(length, MAX_VALUE_BYTES); number++) {
      if (!this.find(TreeId.Overflow, pieceKey(id, number, key), piece) || piece.length === 0) return undefined
      value.append(piece.view, 0, piece.length)
    }
    return value.length === length ? value : undefined
  }

  /** The value, or its head and a label, is the end of the record's key. */
  private sortedDuplicate(key: Bytes, tail: Bytes): Buffer {
    const isLong = key.length > maxKeyBytes(this.descriptor.pageSize) - LABEL_BYTES
    const start = this.keys.keyPrefixEnd(key.buffer, 0, key.length)
    return Buffer.concat([key.buffer.subarray(start, key.length - (isLong ? LABEL_BYTES : 0)), tail.content()])
  }

  private expiryOf(key: Bytes): number {
    if (!this.descriptor.expiry) return 0
    const time = new Bytes()
    const byKey = new Bytes().appendByte(ExpiryPrefix.ByKey).append(key.view, 0, key.length)
    const isFound = this.find(TreeId.Expiry, byKey, time)
    if (isFound === undefined) this.skip(`the expiry time, if it had one, of the record ${this.describe(key)}`)
    return isFound ? time.view.getFloat64(0) : 0
  }

  /** Puts the key's committed value in `out`. Undefined if the place where it would be is lost. */
  private find(tree: TreeId, key: Bytes, out: Bytes): boolean | undefined {
    const leaves = this.finder.leavesOf(tree)
    const wanted = key.content()
    let [low, high] = [0, leaves.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (leaves[middle].low.compare(wanted) <= 0) low = middle + 1
      else high = middle
    }
    if (low === 0 || !holds(leaves[low - 1], wanted)) return false
    const view = this.leafAt(leaves[low - 1].page)
    if (!view) return undefined
    const index = search(view, 0, key)
    if (index < 0 || readKey(view, 0, index, out).compare(key) !== 0) return false
    out.length = 0
    const tag = this.committedCell(view, index, out)
    return tag === undefined ? undefined : tag !== Tag.Tombstone
  }

  private leafAt(page: number): DataView | undefined {
    const view = this.finder.node(page)
    return view && levelOf(view, 0) === 0 ? view : undefined
  }

  private skipLeaves(lost: number[], before: Bytes, after: Bytes | undefined): void {
    const more = lost.length > 1 ? ` and ${lost.length - 1} more` : ''
    const bounds = [before.length > 0 && `after ${this.describe(before)}`, after && `before ${this.describe(after)}`]
    const where =
      this.descriptor.type === 'hash' || this.descriptor.renumber ? '' : bounds.filter(Boolean).join(' and ')
    this.skip(`the records in ${this.placeOf(lost[0])}${more}${where && `, with keys ${where}`}`)
  }

  private describe({ buffer, length }: Bytes): string {
    return describeKey(ifReadable(() => this.keys.codec.decode(buffer, 0, length)) ?? buffer.subarray(0, length))
  }

  private placeOf(page: number): string {
    return this.pages.placeOf(this.descriptor.fileId, page)
  }
}
