import { corrupt } from '../../common/errors.js'
import { pageBytesOf } from '../../regions/buffer/file-id.js'
import type { Action } from './action.js'
import { DirectoryField, entriesPerDirectory, entryField } from './bucket-layout.js'
import { META_PAGE, MetaField, rootField, TreeId } from './meta-layout.js'
import { PageType } from './node-layout.js'
import { allocatePage, freePage, hasFreePageBefore } from './space-map.js'
import type { Tree } from './tree.js'

/** A step: the root page of a bucket, or 0 once `isStale` says that compaction has changed the directory. */
export function lookUpBucket(tree: Tree, bucket: number, isStale: () => boolean): number {
  const entries = entriesPerDirectory(tree.pageBytes)
  const top = tree.metaWord(rootField(TreeId.Buckets))
  let page = top
  for (let level = tree.wordOf(top, DirectoryField.Level); !isStale(); level--) {
    if (page === 0) throw corrupt(`the directory under ${tree.pool.placeOf(tree.fileId, top)} lacks bucket ${bucket}`)
    if (level < 0) return page
    page = tree.wordOf(page, entryField(Math.floor(bucket / entries ** level) % entries))
  }
  return 0
}

/** Makes a page the root of the next bucket. */
export function addBucket(action: Action, bucketRoot: number): void {
  const entries = entriesPerDirectory(pageBytesOf(action.fileId))
  const bucket = action.word(META_PAGE, MetaField.Buckets)
  const top = rootField(TreeId.Buckets)
  const chain = (level: number): number => (level < 0 ? bucketRoot : newDirectory(action, level, [chain(level - 1)]))
  action.setWord(META_PAGE, MetaField.Buckets, bucket + 1)
  if (bucket === 0) return action.setWord(META_PAGE, top, chain(0))

  let page = action.word(META_PAGE, top)
  let level = action.word(page, DirectoryField.Level)
  if (bucket === entries ** (level + 1)) {
    return action.setWord(META_PAGE, top, newDirectory(action, level + 1, [page, chain(level)]))
  }
  const field = (): number => entryField(Math.floor(bucket / entries ** level) % entries)
  for (; bucket % entries ** level !== 0; level--) page = action.word(page, field())
  action.latch(page)
  action.setWord(page, field(), chain(level - 1))
}

function newDirectory(action: Action, level: number, children: number[]): number {
  const front = new DataView(new ArrayBuffer(entryField(children.length)))
  front.setUint8(DirectoryField.Type, PageType.Directory)
  front.setInt32(DirectoryField.Level, level, true)
  children.forEach((child, index) => front.setInt32(entryField(index), child, true))
  const page = allocatePage(action)
  action.image(page, front, 0, front.byteLength, pageBytesOf(action.fileId))
  return page
}

/** The directory page and the field there that hold a bucket's root. */
export function bucketLink(action: Action, bucket: number): [page: number, field: number] {
  const entries = entriesPerDirectory(pageBytesOf(action.fileId))
  let page = action.word(META_PAGE, rootField(TreeId.Buckets))
  for (let level = action.word(page, DirectoryField.Level); level > 0; level--) {
    page = action.word(page, entryField(Math.floor(bucket / entries ** level) % entries))
  }
  return [page, entryField(bucket % entries)]
}

/** Undoes `addBucket`, for any bucket but the first. Its root stays allocated. */
export function removeLastBucket(action: Action): void {
  const entries = entriesPerDirectory(pageBytesOf(action.fileId))
  const bucket = action.word(META_PAGE, MetaField.Buckets) - 1
  action.setWord(META_PAGE, MetaField.Buckets, bucket)
  const top = action.word(META_PAGE, rootField(TreeId.Buckets))
  let page = top
  let level = action.word(page, DirectoryField.Level)
  const field = (): number => entryField(Math.floor(bucket / entries ** level) % entries)
  for (; bucket % entries ** level !== 0; level--) page = action.word(page, field())
  for (let below = level, emptied = action.word(page, field()); below > 0; below--) {
    const next = action.word(emptied, entryField(0))
    freePage(action, emptied)
    emptied = next
  }
  action.setWord(page, field(), 0)
  if (page !== top || level === 0 || bucket !== entries ** level) return
  action.setWord(META_PAGE, rootField(TreeId.Buckets), action.word(top, entryField(0)))
  freePage(action, top)
}

/** Moves one directory page that lies at or after `limit` to the front of the file. False if there is none to move. */
export function moveDirectoryPage(action: Action, limit: number): boolean {
  const { pool, fileId } = action
  const pageBytes = pageBytesOf(fileId)
  const moveUnder = (holder: number, field: number, knownLevel?: number): boolean => {
    const page = action.word(holder, field)
    if (page === 0) return false
    if (page >= limit && hasFreePageBefore(action, page)) {
      const frame = action.latch(page)
      const target = allocatePage(action)
      action.image(target, pool.viewOf(frame), pool.offsetOf(frame), pageBytes, pageBytes)
      action.setWord(holder, field, target)
      freePage(action, page)
      return true
    }
    const level = knownLevel ?? action.word(page, DirectoryField.Level)
    for (let index = 0; level > 0 && index < entriesPerDirectory(pageBytes); index++) {
      if (moveUnder(page, entryField(index), level - 1)) return true
    }
    return false
  }
  return moveUnder(META_PAGE, rootField(TreeId.Buckets))
}
