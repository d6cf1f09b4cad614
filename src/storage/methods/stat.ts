import { UNSET_OPTIONS } from '../records/descriptor.js'
import { Batch, everyKey, type Reading } from '../records/span.js'
import { Bytes, compareBytes } from '../../common/bytes.js'
import { FORMAT_VERSION, Magic } from '../../runtime/fs/format.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { entriesPerDirectory } from '../btree/bucket-layout.js'
import { setMetaDouble } from '../btree/meta-doubles.js'
import { MetaField, pagesPerMap, TreeId } from '../btree/meta-layout.js'
import { readNumberKey } from '../btree/number-key.js'
import type { BtreeStat, CommonStat, DatabaseStat, HashStat, QueueStat } from '../../api/types/database-stats.js'
import type { QueueTree } from '../btree/queue-tree.js'
import type { AccessMethod } from './access-method.js'
import type { DatabaseFile } from './database-file.js'
import { PageCensus, PageCount } from './page-census.js'

type Counts = Pick<CommonStat, 'keys' | 'records'>

/** What a walk over a file has found. */
interface Pages {
  records: PageCensus
  large: PageCount
  /** The index of a numbered database, less its root. */
  counts: PageCount
  metaPages: number
  freePages: number
}

/** The counts are of one snapshot. A full one is stored for later fast ones if `maySave`, asked then, says so. */
export function* statOf(method: AccessMethod, isFast: boolean, maySave: () => boolean): Steps<DatabaseStat> {
  const { file } = method
  const { type, pageSize } = file.descriptor
  const reading = file.records.readingOf(undefined, false)
  const counts = yield* file.steadily(reading, (steady) => (isFast ? recall(method, steady) : count(method, steady)))
  if (!isFast && !method.keptCount) yield* perform(() => maySave() && save(file, counts))
  const pages = isFast ? undefined : yield* walk(file)
  const common = { magic: Magic.Data, version: FORMAT_VERSION, ...counts, pageSize }
  if (type === 'queue') return yield* queueStat(file, common, pages)
  return type === 'hash' ? yield* hashStat(file, common, pages) : btreeStat(file, common, pages)
}

function* count(method: AccessMethod, reading: Reading): Steps<Counts> {
  const { file } = method
  const counts = { keys: 0, records: 0 }
  const keyPrefix = new Bytes()
  yield* file.eachKey(reading, ({ buffer, view }, start, end) => {
    const length = file.format.keyPrefixEnd(buffer, start, end) - start
    if (counts.records++ > 0 && compareBytes(view, start, length, keyPrefix.view, 0, keyPrefix.length) === 0) return
    counts.keys++
    keyPrefix.length = 0
    keyPrefix.append(view, start, length)
  })
  const extra = method.extraStat && (yield* method.extraStat(reading))
  const expired = extra?.expiredRecords ?? 0
  return { keys: counts.keys - expired, records: counts.records - expired, ...extra }
}

function* recall(method: AccessMethod, reading: Reading): Steps<Counts> {
  const { tree } = method.file.records
  if (!method.keptCount) {
    return yield* perform(() => ({
      keys: tree.metaDouble(MetaField.SavedKeys),
      records: tree.metaDouble(MetaField.SavedRecords),
    }))
  }
  const kept = yield* method.keptCount(reading)
  return { keys: kept, records: kept }
}

function save({ records }: DatabaseFile, counts: Counts): void {
  records.actUnlocked((action) => {
    setMetaDouble(action, MetaField.SavedKeys, counts.keys)
    setMetaDouble(action, MetaField.SavedRecords, counts.records)
  })
}

function* walk({ storage, records, descriptor, format }: DatabaseFile): Steps<Pages> {
  const { tree, fileId } = records
  const checkLive = (): void => records.checkLive()
  const census = yield* PageCensus.take(tree, checkLive, descriptor.duplicates && format)
  const large = yield* PageCensus.take(storage.forest.tree(fileId, TreeId.Overflow), checkLive)
  const counts = yield* PageCensus.take(storage.forest.tree(fileId, TreeId.Counts), checkLive)
  const [pageCount, freePages, buckets] = yield* perform(() =>
    [MetaField.PageCount, MetaField.FreeCount, MetaField.Buckets].map((field) => tree.metaWord(field)),
  )
  // A root is never freed, so an empty one counts as a meta page.
  const idleRoots = (large.cells === 0 ? large.rootLeaves.pages : 0) + Math.min(counts.levels, 1)
  return {
    records: census,
    large: large.cells === 0 && large.levels === 1 ? new PageCount() : large.all,
    counts: PageCount.sum(counts.branches, counts.leaves),
    metaPages: Math.ceil(pageCount / pagesPerMap(tree.pageBytes)) + directoryPages(buckets, tree.pageBytes) + idleRoots,
    freePages,
  }
}

function directoryPages(entries: number, pageBytes: number): number {
  const pages = Math.ceil(entries / entriesPerDirectory(pageBytes))
  return pages <= 1 ? pages : pages + directoryPages(pages, pageBytes)
}

function btreeStat({ descriptor }: DatabaseFile, common: CommonStat, pages: Pages | undefined): BtreeStat {
  const { minKeysPerPage, recordLength = 0, padByte } = { ...UNSET_OPTIONS, ...descriptor }
  const stat = { type: descriptor.type as BtreeStat['type'], ...common, minKeysPerPage, recordLength, padByte }
  if (!pages) return stat
  const { records, large, metaPages, freePages } = pages
  const internal = PageCount.sum(records.rootBranches, records.branches, pages.counts)
  const leaves = PageCount.sum(records.rootLeaves, records.leaves)
  return {
    ...stat,
    levels: records.levels,
    internalPages: internal.pages,
    leafPages: leaves.pages,
    duplicatePages: records.duplicates.pages,
    overflowPages: large.pages,
    freePages,
    metaPages,
    internalBytesFree: internal.bytesFree,
    leafBytesFree: leaves.bytesFree,
    duplicateBytesFree: records.duplicates.bytesFree,
    overflowBytesFree: large.bytesFree,
  }
}

function* hashStat(file: DatabaseFile, common: CommonStat, pages: Pages | undefined): Steps<HashStat> {
  const buckets = yield* perform(() => file.records.tree.metaWord(MetaField.Buckets))
  const stat: HashStat = { type: 'hash', ...common, fillFactor: file.descriptor.fillFactor ?? 0, buckets }
  if (!pages) return stat
  const { records, large, metaPages, freePages } = pages
  const overflow = PageCount.sum(records.branches, records.leaves)
  return {
    ...stat,
    freePages,
    metaPages,
    bucketBytesFree: records.rootLeaves.bytesFree + records.rootBranches.bytesFree,
    bigPages: large.pages,
    bigBytesFree: large.bytesFree,
    overflowPages: overflow.pages,
    overflowBytesFree: overflow.bytesFree,
    duplicatePages: records.duplicates.pages,
    duplicateBytesFree: records.duplicates.bytesFree,
  }
}

function* queueStat(queue: DatabaseFile, common: CommonStat, pages: Pages | undefined): Steps<QueueStat> {
  const { extentSize, recordLength = 0, padByte } = { ...UNSET_OPTIONS, ...queue.descriptor }
  const batch = new Batch()
  yield* queue.records.skim(queue.records.readingOf(undefined, false), everyKey(), batch, 1)
  const nextRecordNumber = (yield* perform(() => (queue.records.tree as QueueTree).highestNumber())) + 1
  const firstRecordNumber = batch.count > 0 ? readNumberKey(batch.bytes.view, 0) : nextRecordNumber
  const settings = { extentSize, recordLength, padByte }
  const stat: QueueStat = { type: 'queue', ...common, ...settings, firstRecordNumber, nextRecordNumber }
  if (!pages) return stat
  const { records, large, metaPages, freePages } = pages
  return { ...stat, ...PageCount.sum(records.all, large), freePages, metaPages }
}
