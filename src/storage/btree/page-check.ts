import { pageLsn } from '../../regions/buffer/page-header.js'
import { FORMAT_VERSION, Magic } from '../../runtime/fs/format.js'
import { DirectoryField } from './bucket-layout.js'
import { META_PAGE, MetaField, pagesPerMap } from './meta-layout.js'
import { heapStart, slotsEnd } from './node-edit.js'
import {
  BRANCH_PAYLOAD_BYTES,
  LeafField,
  levelOf,
  maxCellBytes,
  NodeField,
  PageType,
  prefixLengthOf,
  restLength,
  sizeOf,
  SlotField,
  slotOf,
  tagOf,
  valueLength,
} from './node-layout.js'

/** Every page costs more log than this when it is first used, which bounds any number that counts pages. */
const LOG_BYTES_PER_PAGE = 16
/** Even of the smallest pages, this many levels lead to more buckets than a word can count. */
const MAX_DIRECTORY_LEVELS = 5

export const isPossiblePage = (page: number, lsn: number): boolean => page >= 0 && page <= lsn / LOG_BYTES_PER_PAGE + 1

/**
 * What is wrong with a page whose checksum is right, if that would lead the engine outside the page or make it
 * allocate by a wild number. It runs on each page that is read from disk. `verify` checks much more.
 */
export function pageFault(view: DataView, page: number, pageBytes: number, number: number): string | undefined {
  const type = view.getUint8(page + NodeField.Type)
  if (number === META_PAGE) return type === PageType.Meta ? metaFault(view, page, pageBytes) : 'is not a meta page'
  if (number % pagesPerMap(pageBytes) === 0) return type === PageType.SpaceMap ? undefined : 'is not a space map'
  if (type === PageType.Directory) {
    return view.getUint32(page + DirectoryField.Level, true) < MAX_DIRECTORY_LEVELS
      ? undefined
      : 'is at an impossible level'
  }
  return type === PageType.Node ? nodeFault(view, page, pageBytes) : 'is not a tree page'
}

function metaFault(view: DataView, page: number, pageBytes: number): string | undefined {
  const field = (offset: MetaField): number => view.getUint32(page + offset, true)
  if (field(MetaField.Magic) !== Magic.Data || field(MetaField.Version) !== FORMAT_VERSION) {
    return 'is not a meta page of this format'
  }
  const count = field(MetaField.PageCount)
  const isSound =
    field(MetaField.PageBytes) === pageBytes &&
    isPossiblePage(count - 1, pageLsn(view, page)) &&
    field(MetaField.FreeCount) < count &&
    field(MetaField.Buckets) < count &&
    isPossiblePage(field(MetaField.FreeHint), pageLsn(view, page))
  return isSound ? undefined : 'miscounts its file'
}

function nodeFault(view: DataView, page: number, pageBytes: number): string | undefined {
  if (sizeOf(view, page) !== pageBytes) return 'has the wrong size'
  const cells = heapStart(view, page)
  const end = page + slotsEnd(view, page)
  if (end > page + cells || view.getUint16(page + NodeField.Count, true) * SlotField.Size > pageBytes) {
    return 'has slots among its cells'
  }
  const isLeaf = levelOf(view, page) === 0
  const maxBytes = maxCellBytes(pageBytes) - prefixLengthOf(view, page)
  let used = view.getUint16(page + NodeField.Garbage, true)
  for (let slot = slotOf(view, page, 0); slot < end; slot += SlotField.Size) {
    const cell = view.getUint16(slot + SlotField.Cell, true)
    const rest = restLength(view.getUint16(slot + SlotField.KeyLength, true))
    const bytes =
      rest + (isLeaf ? LeafField.Value + valueLength(tagOf(view, page + cell + rest)) : BRANCH_PAYLOAD_BYTES)
    if (cell < cells || cell + bytes > pageBytes || bytes > maxBytes) return 'has a cell that does not fit'
    used += bytes
  }
  return cells + used === pageBytes && maxBytes > 0 ? undefined : 'miscounts its free bytes'
}
