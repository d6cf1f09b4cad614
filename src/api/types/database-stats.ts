export interface DatabaseStatOptions {
  /** Skips the walk over all pages (DB_FAST_STAT), and with it the optional fields. */
  fast?: boolean | undefined
}

export interface CommonStat {
  magic: number
  /** Of the file format. */
  version: number
  /** Distinct keys. */
  keys: number
  /** Values, duplicates included. */
  records: number
  pageSize: number
  /** Pages that only describe the file. With all the other kinds of page, they add up to its size. */
  metaPages?: number
  /** With `expiry`: the records that have a time which is still to come. */
  expiringRecords?: number
  /** With `expiry`: those whose time has come, but whose space is not free yet. `records` leaves them out. */
  expiredRecords?: number
  /** By name, if the database has any. */
  indexes?: Record<string, IndexStat>
}

export interface IndexStat {
  entries: number
  /** All that its file has. */
  pages: number
  pageSize: number
}

export interface BtreeStat extends CommonStat {
  type: 'btree' | 'recno'
  /** bt_minkey */
  minKeysPerPage: number
  /** bt_re_len */
  recordLength: number
  /** bt_re_pad */
  padByte: number
  levels?: number
  internalPages?: number
  leafPages?: number
  duplicatePages?: number
  overflowPages?: number
  /** Pages waiting to be reused (bt_free). */
  freePages?: number
  /** Unused bytes in all internal pages (bt_int_pgfree). The next three are the same for the other kinds of page. */
  internalBytesFree?: number
  leafBytesFree?: number
  duplicateBytesFree?: number
  overflowBytesFree?: number
}

export interface HashStat extends CommonStat {
  type: 'hash'
  /** hash_ffactor */
  fillFactor: number
  buckets: number
  /** Pages waiting to be reused (hash_free). */
  freePages?: number
  /** hash_bfree */
  bucketBytesFree?: number
  /** Pages that hold items too large for a bucket. */
  bigPages?: number
  bigBytesFree?: number
  /** Pages of buckets beyond their first (hash_overflows). */
  overflowPages?: number
  overflowBytesFree?: number
  duplicatePages?: number
  duplicateBytesFree?: number
}

export interface QueueStat extends CommonStat {
  type: 'queue'
  extentSize: number
  recordLength: number
  padByte: number
  /** The head of the queue (qs_first_recno). */
  firstRecordNumber: number
  /** What the next `append` returns (qs_cur_recno). */
  nextRecordNumber: number
  pages?: number
  /** qs_pgfree */
  bytesFree?: number
  /** Pages waiting to be reused or given back. */
  freePages?: number
}

export type DatabaseStat = BtreeStat | HashStat | QueueStat
