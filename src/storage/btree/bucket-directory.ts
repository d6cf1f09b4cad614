import { pageBytesOf } from '../../regions/buffer/file-id.js'
import type { Action } from './action.js'
import { DirectoryField, entriesPerDirectory, entryField } from './bucket-layout.js'
import { META_PAGE, MetaField, rootField, TreeId } from './meta-layout.js'
import { PageType } from './node-layout.js'
import { allocatePage } from './space-map.js'
import type { Tree } from './tree.js'

/** A step: the root page of a bucket that exists. */
export function lookUpBucket(tree: Tree, bucket: number): number {
  const entries = entriesPerDirectory(tree.pageBytes)
  let page = tree.metaWord(rootField(TreeId.Buckets))
  for (let level = tree.wordOf(page, DirectoryField.Level); level >= 0; level--) {
    page = tree.wordOf(page, entryField(Math.floor(bucket / entries ** level) % entries))
  }
  return page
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
