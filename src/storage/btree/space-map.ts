import { corrupt } from '../../common/errors.js'
import { pageBytesOf } from '../../regions/buffer/file-id.js'
import { FileState } from '../../regions/buffer/file-table.js'
import { FORMAT_VERSION, Magic } from '../../runtime/fs/format.js'
import { Topic } from '../../runtime/memory/control-layout.js'
import { Wait } from '../../runtime/memory/wait.js'
import type { Action } from './action.js'
import { META_PAGE, MetaField, pagesPerMap } from './meta-layout.js'
import { PageType } from './node-layout.js'

/** Keeps one action's record small. */
const MAX_TRIMMED = 2048

function mapImage(action: Action, page: number, type: PageType): void {
  const header = new DataView(new ArrayBuffer(MetaField.Map))
  const pageBytes = pageBytesOf(action.fileId)
  header.setUint8(MetaField.Type, type)
  if (type === PageType.Meta) {
    header.setUint32(MetaField.Magic, Magic.Data, true)
    header.setUint32(MetaField.Version, FORMAT_VERSION, true)
    header.setUint32(MetaField.PageBytes, pageBytes, true)
    header.setUint32(MetaField.PageCount, 1, true)
  }
  action.claim(page)
  action.image(page, header, 0, MetaField.Map, pageBytes)
}

export const formatFile = (action: Action): void => mapImage(action, META_PAGE, PageType.Meta)

/** The map page that holds a page's bit, and the offset of the word there. */
export function placeOfBit(pageBytes: number, page: number): [map: number, offset: number] {
  const inGroup = page % pagesPerMap(pageBytes)
  return [page - inGroup, MetaField.Map + (inGroup >> 5) * 4]
}

/** Takes the lowest free page, so that the end of the file empties first, or else lengthens the file. */
export function allocatePage(action: Action): number {
  const pageBytes = pageBytesOf(action.fileId)
  const count = latchMeta(action)
  let page = count
  if (action.word(META_PAGE, MetaField.FreeCount) > 0) {
    page = lowestFreePage(action, count)
    setFree(action, page, false)
    action.setWord(META_PAGE, MetaField.FreeHint, page)
  } else {
    if (page % pagesPerMap(pageBytes) === 0) mapImage(action, page++, PageType.SpaceMap)
    action.setWord(META_PAGE, MetaField.PageCount, page + 1)
  }
  action.claim(page)
  return page
}

/** The page must be latched. */
export function freePage(action: Action, page: number): void {
  latchMeta(action)
  setFree(action, page, true)
  if (page < action.word(META_PAGE, MetaField.FreeHint)) action.setWord(META_PAGE, MetaField.FreeHint, page)
}

/** Gives up some of the free pages at the end of the file, and says whether there were any. */
export function trimFreePages(action: Action): boolean {
  const pageBytes = pageBytesOf(action.fileId)
  const before = latchMeta(action)
  let count = before
  for (; count > 1 && before - count < MAX_TRIMMED; count--) {
    if ((count - 1) % pagesPerMap(pageBytes) === 0) continue
    if (!isFreePage(action, count - 1)) break
    setFree(action, count - 1, false)
  }
  if (count < before) action.setWord(META_PAGE, MetaField.PageCount, count)
  return count < before
}

export function hasFreePageBefore(action: Action, page: number): boolean {
  const count = latchMeta(action)
  return action.word(META_PAGE, MetaField.FreeCount) > 0 && lowestFreePage(action, count) < page
}

export const isFreePage = (action: Action, page: number): boolean =>
  (action.word(...placeOfBit(pageBytesOf(action.fileId), page)) & (1 << (page & 31))) !== 0

/** Waits while the file is being verified, and returns its page count. */
export function latchMeta(action: Action): number {
  const count = action.word(META_PAGE, MetaField.PageCount)
  const isThawed = (): boolean => action.pool.files.stateOf(action.fileId) !== FileState.Frozen
  if (!isThawed()) throw new Wait(isThawed, Topic.Pages)
  return count
}

function lowestFreePage(action: Action, count: number): number {
  for (let page = action.word(META_PAGE, MetaField.FreeHint) & ~31; page < count; page += 32) {
    const bits = action.word(...placeOfBit(pageBytesOf(action.fileId), page))
    if (bits !== 0) return page + 31 - Math.clz32(bits & -bits)
  }
  throw corrupt(`${action.pool.placeOf(action.fileId, META_PAGE)} counts free pages that its map lacks`)
}

function setFree(action: Action, page: number, isFree: boolean): void {
  const [map, offset] = placeOfBit(pageBytesOf(action.fileId), page)
  action.setWord(map, offset, action.word(map, offset) ^ (1 << (page & 31)))
  action.setWord(META_PAGE, MetaField.FreeCount, action.word(META_PAGE, MetaField.FreeCount) + (isFree ? 1 : -1))
}
