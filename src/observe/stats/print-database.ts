import { quote } from '../../common/printable.js'
import type { BtreeStat, DatabaseStat, HashStat, QueueStat } from '../../api/types/index.js'
import { countLine, hex, percentLine } from './print-format.js'

/** The lines of `db_stat -d`. Figures that a fast stat does not have are left out, where db_stat prints 0. */
export function databaseStatLines(stat: DatabaseStat): string[] {
  return [
    ...(stat.type === 'hash' ? hashLines(stat) : stat.type === 'queue' ? queueLines(stat) : treeLines(stat)),
    ...optionalLine(stat.expiringRecords, 'Number of records that will expire'),
    ...optionalLine(stat.expiredRecords, 'Number of expired records not yet deleted'),
    ...Object.entries(stat.indexes ?? {}).flatMap(([name, { entries, pages }]) => [
      countLine(entries, `Number of entries in the index ${quote(name)}`),
      countLine(pages, `Number of pages in the index ${quote(name)}`),
    ]),
  ]
}

const identityLines = (kind: string, { magic, version }: DatabaseStat): string[] => [
  `${magic.toString(16)}\t${kind} magic number`,
  `${version}\t${kind} version number`,
]

const fixedLengthLines = ({ recordLength, padByte }: BtreeStat | QueueStat): string[] => [
  countLine(recordLength, 'Fixed-length record size'),
  `${hex(padByte)}\tFixed-length record pad`,
]

const optionalLine = (value: number | undefined, label: string): string[] =>
  value === undefined ? [] : [countLine(value, label)]

/** The count of one kind of page, then the bytes free in them and how full they are ("ff", the fill factor). */
function pageLines(
  stat: DatabaseStat,
  kind: string,
  pages: number | undefined,
  bytesFree: number | undefined,
): string[] {
  return [...optionalLine(pages, `Number of ${kind} pages`), ...freeLine(stat, `in ${kind} pages`, pages, bytesFree)]
}

function freeLine(
  { pageSize }: DatabaseStat,
  place: string,
  pages: number | undefined,
  bytesFree: number | undefined,
): string[] {
  if (pages === undefined || bytesFree === undefined) return []
  return [
    percentLine(bytesFree, `Number of bytes free ${place}`, pages * pageSize - bytesFree, pages * pageSize, ' ff'),
  ]
}

const treeLines = (stat: BtreeStat): string[] => [
  ...identityLines('Btree', stat),
  ...(stat.type === 'recno' ? fixedLengthLines(stat) : [countLine(stat.minKeysPerPage, 'Minimum keys per-page')]),
  countLine(stat.pageSize, 'Underlying database page size'),
  ...optionalLine(stat.levels, 'Number of levels in the tree'),
  countLine(stat.keys, `Number of ${stat.type === 'recno' ? 'records' : 'unique keys'} in the tree`),
  countLine(stat.records, 'Number of data items in the tree'),
  ...pageLines(stat, 'tree internal', stat.internalPages, stat.internalBytesFree),
  ...pageLines(stat, 'tree leaf', stat.leafPages, stat.leafBytesFree),
  ...pageLines(stat, 'tree duplicate', stat.duplicatePages, stat.duplicateBytesFree),
  ...pageLines(stat, 'tree overflow', stat.overflowPages, stat.overflowBytesFree),
  ...optionalLine(stat.freePages, 'Number of pages on the free list'),
]

const hashLines = (stat: HashStat): string[] => [
  ...identityLines('Hash', stat),
  countLine(stat.pageSize, 'Underlying database page size'),
  countLine(stat.fillFactor, 'Specified fill factor'),
  countLine(stat.keys, 'Number of keys in the database'),
  countLine(stat.records, 'Number of data items in the database'),
  countLine(stat.buckets, 'Number of hash buckets'),
  ...freeLine(stat, 'on bucket pages', stat.buckets, stat.bucketBytesFree),
  ...pageLines(stat, 'overflow', stat.bigPages, stat.bigBytesFree),
  ...pageLines(stat, 'bucket overflow', stat.overflowPages, stat.overflowBytesFree),
  ...pageLines(stat, 'duplicate', stat.duplicatePages, stat.duplicateBytesFree),
  ...optionalLine(stat.freePages, 'Number of pages on the free list'),
]

const queueLines = (stat: QueueStat): string[] => [
  ...identityLines('Queue', stat),
  ...fixedLengthLines(stat),
  countLine(stat.pageSize, 'Underlying database page size'),
  countLine(stat.extentSize, 'Underlying database extent size'),
  countLine(stat.keys, 'Number of records in the database'),
  countLine(stat.records, 'Number of data items in the database'),
  ...pageLines(stat, 'database', stat.pages, stat.bytesFree),
  `${stat.firstRecordNumber}\tFirst undeleted record`,
  `${stat.nextRecordNumber}\tNext available record number`,
]
