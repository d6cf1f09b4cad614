import { Bytes, commonPrefixLength, copyBytes } from '../../common/bytes.js'
import { codeOf, errorToData } from '../../common/errors.js'
import { pageBytesOf } from '../../regions/buffer/file-id.js'
import { FORMAT_VERSION, Magic } from '../../runtime/fs/format.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { DirectoryField, entriesPerDirectory, entryField, writeBucketFence } from './bucket-layout.js'
import type { Forest } from './forest.js'
import { META_PAGE, MetaField, pagesPerMap, rootField, TreeId } from './meta-layout.js'
import { cellBytes, heapStart, newPageBuffer, slotsEnd } from './node-edit.js'
import {
  childOf,
  countOf,
  levelOf,
  NodeField,
  PageType,
  prefixLengthOf,
  sizeOf,
  SlotField,
  slotOf,
} from './node-layout.js'
import { readKey } from './node-search.js'
import { placeOfBit } from './space-map.js'

const MAX_PROBLEMS = 100

/** What is wrong with how a page's slots and cells are laid out, if anything. */
function layoutFault(node: DataView, pageBytes: number): string | undefined {
  if (node.getUint8(NodeField.Type) !== PageType.Node || sizeOf(node, 0) !== pageBytes) return 'is not a tree page'
  if (slotsEnd(node, 0) > heapStart(node, 0)) return 'has slots among its cells'
  const cells = []
  for (let index = 0; index < countOf(node, 0); index++) {
    const slot = slotOf(node, 0, index)
    const start = node.getUint16(slot + SlotField.Cell, true)
    if (start + node.getUint16(slot + SlotField.KeyLength, true) > pageBytes) return 'has a key past its end'
    cells.push({ start, bytes: cellBytes(node, 0, slot) })
  }
  let end = heapStart(node, 0)
  let garbage = 0
  for (const { start, bytes } of cells.sort((a, b) => a.start - b.start)) {
    if (start < end) return 'has cells that overlap'
    garbage += start - end
    end = start + bytes
  }
  if (end > pageBytes) return 'has a cell past its end'
  return garbage + pageBytes - end === node.getUint16(NodeField.Garbage, true) ? undefined : 'miscounts its free bytes'
}

/** Checks a file's pages, trees and space map. Records may change meanwhile, but no page may be allocated or freed. */
export class FileCheck {
  readonly problems: string[] = []
  private readonly forest: Forest
  private readonly fileId: number
  private readonly pageBytes: number
  private readonly node = newPageBuffer()
  private inUse = new Uint8Array()

  constructor(forest: Forest, fileId: number) {
    this.forest = forest
    this.fileId = fileId
    this.pageBytes = pageBytesOf(fileId)
  }

  *run(): Steps<void> {
    const meta = newPageBuffer()
    if (!(yield* this.copy(META_PAGE, meta))) return
    const field = (offset: number): number => meta.getUint32(offset, true)
    if (field(MetaField.Magic) !== Magic.Data || field(MetaField.Version) !== FORMAT_VERSION) {
      return this.report(META_PAGE, 'is not a meta page of this format')
    }
    this.inUse = new Uint8Array(field(MetaField.PageCount))
    for (let tree = 0; tree < TreeId.Count; tree++) {
      const root = field(rootField(tree))
      if (root === 0) continue
      if (tree === TreeId.Buckets) yield* this.directory(root, undefined, 0, field(MetaField.Buckets))
      else yield* this.subtree(root, undefined, new Bytes(), undefined)
    }
    // Under a page that could not be read, every page would seem lost.
    if (this.problems.length === 0) yield* this.spaceMap(field(MetaField.FreeCount), field(MetaField.FreeHint))
  }

  report(page: number, problem: string): void {
    this.add(`${this.forest.pool.placeOf(this.fileId, page)} ${problem}`)
  }

  /** Checks a page and all under it against the level and the fences that its parent gives it. */
  *subtree(page: number, level: number | undefined, low: Bytes, high: Bytes | undefined): Steps<void> {
    const node = this.node
    if (!this.claim(page) || !(yield* this.copy(page, node))) return
    const fault = layoutFault(node, this.pageBytes)
    if (fault) return this.report(page, fault)
    const ownLevel = levelOf(node, 0)
    if (level !== undefined && ownLevel !== level) return this.report(page, `is at level ${ownLevel}, not ${level}`)
    const prefixLength = prefixLengthOf(node, 0)
    const hasPrefix = (key: Bytes | undefined): boolean =>
      key !== undefined &&
      commonPrefixLength(key.view, 0, node, NodeField.Prefix, Math.min(key.length, prefixLength)) === prefixLength
    if (prefixLength > 0 && !(hasPrefix(low) && hasPrefix(high)))
      return this.report(page, 'has a prefix that its fences lack')

    const fences: Array<Bytes | undefined> = [low]
    let [previous, key] = [low.clone(), new Bytes()]
    for (let index = 0; index < countOf(node, 0); index++, [previous, key] = [key, previous]) {
      const order = previous.compare(readKey(node, 0, index, key))
      if (order > 0 || (order === 0 && index > 0) || (high && key.compare(high) >= 0)) {
        return this.report(page, `has key ${index} out of order`)
      }
      if (ownLevel > 0) fences.push(key.clone())
    }
    const children = ownLevel > 0 ? fences.map((_, index) => childOf(node, 0, index)) : []
    fences.push(high)
    yield
    for (const [index, child] of children.entries())
      yield* this.subtree(child, ownLevel - 1, fences[index]!, fences[index + 1])
  }

  /** Checks a page of a hash directory, and the buckets under it from the `first` on. */
  private *directory(page: number, expectedLevel: number | undefined, first: number, buckets: number): Steps<void> {
    const node = this.node
    if (!this.claim(page) || !(yield* this.copy(page, node))) return
    if (node.getUint8(DirectoryField.Type) !== PageType.Directory) return this.report(page, 'is not a directory page')
    const level = node.getUint32(DirectoryField.Level, true)
    const entries = entriesPerDirectory(this.pageBytes)
    const isAtItsLevel = expectedLevel === undefined ? entries ** (level + 1) >= buckets : level === expectedLevel
    if (!isAtItsLevel) return this.report(page, `is at the wrong level of the directory, ${level}`)
    const children = Array.from({ length: entries }, (_, index) => node.getInt32(entryField(index), true))
    for (const [index, child] of children.entries()) {
      const bucket = first + index * entries ** level
      if (bucket >= buckets) {
        if (child !== 0) this.report(page, `has an entry for bucket ${bucket}, and there are only ${buckets}`)
      } else if (level > 0) {
        yield* this.directory(child, level - 1, bucket, buckets)
      } else {
        const [low, high] = [false, true].map((isHigh) => writeBucketFence(bucket, buckets, isHigh, new Bytes()))
        yield* this.subtree(child, undefined, low, high.length > 0 ? high : undefined)
      }
    }
  }

  private *spaceMap(freeCount: number, freeHint: number): Steps<void> {
    const map = this.node
    let free = 0
    for (let page = 0; page < this.inUse.length; page++) {
      const isMap = page % pagesPerMap(this.pageBytes) === 0
      if (isMap && !(yield* this.copy(page, map))) return
      const isFree = (map.getInt32(placeOfBit(this.pageBytes, page)[1], true) & (1 << (page & 31))) !== 0
      const uses = Number(isMap) + Number(isFree) + this.inUse[page]
      if (uses !== 1) this.report(page, uses === 0 ? 'is neither in use nor free' : 'is both in use and free')
      if (isFree && page < freeHint) this.report(page, 'is free but would never be found')
      if (isFree) free++
    }
    if (free !== freeCount) this.report(META_PAGE, `counts ${freeCount} free pages where the map has ${free}`)
  }

  private claim(page: number): boolean {
    if (page <= 0 || page >= this.inUse.length) this.report(page, 'is in a tree but outside the file')
    else if (this.inUse[page] !== 0) this.report(page, 'is in a tree twice')
    else return ++this.inUse[page] > 0
    return false
  }

  private *copy(page: number, target: DataView): Steps<boolean> {
    const { pool } = this.forest
    try {
      const wasCached = pool.frames.lookup(this.fileId, page) !== 0
      yield* perform(() => {
        const frame = pool.latch(this.fileId, page)
        try {
          if (wasCached) pool.checkOnDisk(frame, target)
          copyBytes(pool.viewOf(frame), pool.offsetOf(frame), target, 0, this.pageBytes)
        } finally {
          pool.unlatchUnchanged(frame)
        }
      })
      return true
    } catch (error) {
      if (codeOf(error) !== 'DB_CORRUPT') throw error
      this.add(errorToData(error).detail)
      return false
    }
  }

  private add(problem: string): void {
    if (this.problems.length < MAX_PROBLEMS) this.problems.push(problem)
  }
}
