/// <reference lib="esnext.disposable" preserve="true" />
import type { Readable as NodeReadable } from 'node:stream'
import type { DatabaseStat, DatabaseStatOptions } from './database-stats.js'
import type { Transaction } from './transactions.js'
import type { WithSync } from './with-sync.js'

export type DatabaseType = 'btree' | 'hash' | 'recno' | 'queue'
export type KeyEncoding = 'ordered' | 'utf8' | 'binary'
export type ValueEncoding = 'msgpack' | 'json' | 'utf8' | 'binary'

export interface DatabaseOptions {
  /** The access method; 'btree' unless set. */
  type?: DatabaseType | undefined
  /** Set to false to get ENOENT instead of a new database. */
  create?: boolean | undefined
  /** Makes this handle refuse writes with EACCES. */
  readOnly?: boolean | undefined
  /** 'ordered' unless set, which sorts booleans, numbers, bigints, dates, strings, bytes and arrays by value. */
  keyEncoding?: KeyEncoding | undefined
  /** 'msgpack' unless set. With 'binary', each read returns a fresh Buffer. */
  valueEncoding?: ValueEncoding | undefined
  /** In bytes: a power of two from 512 to 65,536. */
  pageSize?: number | undefined
  /** Lets a btree or hash key have many values, kept as inserted ('unsorted') or ordered by their bytes ('sorted'). */
  duplicates?: 'unsorted' | 'sorted' | undefined
  /** Makes a btree count its records for `getAt` (DB_RECNUM). It rules out `duplicates`. */
  recordNumbers?: boolean | undefined
  /** A btree page has room for this many records at least; larger values go to overflow pages. */
  minKeysPerPage?: number | undefined
  /** The number of keys that a hash bucket should hold. */
  fillFactor?: number | undefined
  /** Deleting a recno record moves the later ones down by one (DB_RENUMBER). */
  renumber?: boolean | undefined
  /** Gives all recno or queue records this many bytes. Unset, they may have any length. */
  recordLength?: number | undefined
  /** Fills up records that are shorter than `recordLength`. */
  padByte?: number | undefined
  /** A queue frees consumed space this many pages at a time. */
  extentSize?: number | undefined
  /** Creates those that are missing. One that exists with another definition is EINVAL, and one not listed stays. */
  indexes?: Record<string, IndexDefinition> | undefined
  /** Lets records have a `ttlMs`. It is set at creation, and rules out `recordNumbers`. */
  expiry?: boolean | undefined
  /**
   * Turns the change feed on or off, also for a database that exists. Stored. Not for queues, duplicates or `renumber`.
   */
  changeFeed?: boolean | undefined
}

/** It is stored with the database, so every thread, site and tool keeps the index up. */
export interface IndexDefinition {
  /**
   * A dotted path into a 'msgpack' or 'json' value, or '$key' or '$key.0' for the primary key or one of its elements.
   * A list makes a tuple. A record in which a field is undefined is left out; null is indexed, and sorts first.
   */
  key: string | readonly string[]
  /** A second record with the same index key is DB_KEYEXIST, and that call changes nothing. Null equals nothing. */
  unique?: boolean | undefined
  /** A field that is an array gives one entry for each distinct element. */
  multiEntry?: boolean | undefined
}

/**
 * Outside a transaction each write is its own commit, and reads return what was last committed without locking.
 * A call copies its key and value at once, so the caller may go on to change them.
 */
export interface InTxn {
  /** With `ambient`, null keeps a call out of the transaction around it. */
  txn?: Transaction | null | undefined
}

export interface ReadOptions extends InTxn {
  /** Locks for writing rather than for reading (DB_RMW), which avoids the deadlock of two upgrades. */
  forUpdate?: boolean | undefined
}

export interface PutOptions extends InTxn {
  /** Fail with DB_KEYEXIST if the key is present. */
  noOverwrite?: boolean | undefined
  /** After this long no read finds the record. A put without it never expires. The database needs `expiry`. */
  ttlMs?: number | undefined
}

type Frozen<K> = K extends readonly unknown[] ? { readonly [I in keyof K]: Frozen<K[I]> } : K

/** A key as a caller passes it, which may be `as const`. */
export type KeyArgument<K> = K | Frozen<K>

/** A key or, where keys are tuples, the start of one. */
type Bound<K> = K | (K extends readonly unknown[] ? Partial<Frozen<K>> : never)

export interface RangeOptions<K> extends ReadOptions {
  /** Keys that start so: the leading elements of a tuple (itself included), or the start of a string or of bytes. */
  prefix?: Bound<K> | (K extends string ? string : never) | undefined
  gt?: Bound<K> | undefined
  gte?: Bound<K> | undefined
  lt?: Bound<K> | undefined
  lte?: Bound<K> | undefined
  /** Goes from the highest key down. */
  reverse?: boolean | undefined
  /** The most entries to return. */
  limit?: number | undefined
}

export interface PageOptions<K> extends RangeOptions<K> {
  limit: number
  /** The `next` of the page before. Whatever it holds, no entry outside the range comes back. */
  after?: string | undefined
}

export interface Page<E> {
  entries: E[]
  /** URL-safe text for `after`. The last page has none. */
  next?: string
}

/** While a range outside a transaction is open, old log files cannot be deleted. Reading it to its end closes it. */
export interface Range<T> extends AsyncIterableIterator<T>, AsyncDisposable {
  /** All that is left of it. */
  toArray(): Promise<T[]>
}

export interface RangeSync<T> extends IterableIterator<T>, Disposable {
  toArray(): T[]
}

/** What a database and an index both offer. `E` is the entry. A hash database takes no prefix and no bounds. */
export type Readable<K, E> = {
  /** Iterates in key order; outside a transaction, over the data as of this call. */
  range(options?: RangeOptions<K>): Range<E>
  rangeSync(options?: RangeOptions<K>): RangeSync<E>
  /** The key of each entry of that range. It reads no values. */
  keys(options?: RangeOptions<K>): Range<K>
  keysSync(options?: RangeOptions<K>): RangeSync<K>
} & WithSync<{
  /** The number of entries in the range. It visits each key, and reads no values. */
  count(options?: RangeOptions<K>): Promise<number>
  has(key: KeyArgument<K>, options?: ReadOptions): Promise<boolean>
  page(options: PageOptions<K>): Promise<Page<E>>
}>

export interface StreamOptions extends ReadOptions {
  /** The offset of the first byte. */
  start?: number | undefined
  /** The offset of the last byte, as in `node:fs`. */
  end?: number | undefined
}

export interface ConsumeOptions extends InTxn {
  /** On an empty queue, wait for a record. */
  wait?: boolean | undefined
  /** Ends the wait with undefined. */
  timeoutMs?: number | undefined
  /** Ends the wait with the signal's reason. */
  signal?: AbortSignal | undefined
}

export interface Entry<K, V> {
  key: K
  value: V
}

export interface IndexEntry<I, K, V> extends Entry<K, V> {
  indexKey: I
}

/** Ordered by index key, and then by primary key. */
export type Index<I = any, K = any, V = any> = Readable<I, IndexEntry<I, K, V>> & {
  readonly name: string
} & WithSync<{
    /** The first record with this index key. */
    get(indexKey: KeyArgument<I>, options?: ReadOptions): Promise<IndexEntry<I, K, V> | undefined>
  }>

export type Database<K = any, V = any> = Readable<K, Entry<K, V>> & {
  readonly name: string
  readonly type: DatabaseType
  /** Outside a transaction, every step of the cursor is a read or a commit of its own. */
  cursor(options?: ReadOptions): Cursor<K, V>
  /** A 'binary' value as it is at this call, in bounded memory. Read the stream to its end, or destroy it. */
  getStream(key: KeyArgument<K>, options?: StreamOptions): Promise<NodeReadable | undefined>
  /** Stores all of the source's bytes as a 'binary' value, in bounded memory, or else nothing. */
  putStream(
    key: KeyArgument<K>,
    source: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    options?: PutOptions,
  ): Promise<void>
  /** Its reads are ENOENT while the database has no index of this name. */
  index<I = any>(name: string): Index<I, K, V>
  /** Gives free space back to the file system while others read and write, and wipes what deleted records have left. */
  compact(options?: { signal?: AbortSignal | undefined }): Promise<CompactResult>
  compactSync(options?: { signal?: AbortSignal | undefined }): CompactResult
} & WithSync<{
    /** The key's value, or its first one if it has duplicates; undefined if it has none. */
    get(key: KeyArgument<K>, options?: ReadOptions): Promise<V | undefined>
    /** The value of each key, all from one consistent state. */
    getMany(keys: ReadonlyArray<KeyArgument<K>>, options?: ReadOptions): Promise<Array<V | undefined>>
    /** The record at a position, the first being 1, in a database that has `recordNumbers`. */
    getAt(recordNumber: number, options?: ReadOptions): Promise<Entry<K, V> | undefined>
    /** Stores the value. Among sorted duplicates, storing the same pair again is DB_KEYEXIST. */
    put(key: KeyArgument<K>, value: V, options?: PutOptions): Promise<void>
    /** Locks the key, stores what `change` returns and returns it; undefined deletes. `change` may run again. */
    update(
      key: KeyArgument<K>,
      change: (value: V | undefined) => V | undefined,
      options?: PutOptions,
    ): Promise<V | undefined>
    /** Adds to a number, which is 0 if the key is missing, and returns the sum. `by` defaults to 1. */
    increment(key: KeyArgument<K>, by?: number, options?: InTxn): Promise<number>
    /** Removes every value of the key, and tells whether there was one. */
    delete(key: KeyArgument<K>, options?: InTxn): Promise<boolean>
    /** Deletes all records of the range or none, and counts them. It needs a prefix or a bound. */
    deleteRange(options: RangeOptions<K>): Promise<number>
    /** Empties the database and counts the records removed. To an open cursor they are deleted records. */
    truncate(options?: InTxn): Promise<number>
    stat(options?: DatabaseStatOptions): Promise<DatabaseStat>
    /** Builds it while others write. A conflict with `unique` is DB_KEYEXIST, names both records and leaves no index. */
    createIndex(name: string, definition: IndexDefinition): Promise<void>
    dropIndex(name: string): Promise<void>
    listIndexes(): Promise<Record<string, IndexDefinition>>
  }>

/** A database whose keys are 1, 2, 3 and so on. */
export type Recno<V = any> = Database<number, V> &
  WithSync<{
    /** Stores the value under the next record number, and returns that number. */
    append(value: V, options?: InTxn): Promise<number>
  }>

export type Queue<V = any> = Recno<V> &
  WithSync<{
    /** A wait with no `timeoutMs` ends only with a record, or with an error. */
    consume(options: ConsumeOptions & { wait: true; timeoutMs?: undefined }): Promise<Entry<number, V>>
  }> &
  WithSync<{
    /** Removes and returns the first record, passing over those that other transactions have locked. */
    consume(options?: ConsumeOptions): Promise<Entry<number, V> | undefined>
  }>

type Found<K, V> = Promise<Entry<K, V> | undefined>

/**
 * A position in a database, valid until its transaction ends. When a move returns undefined, the position is unchanged.
 */
export type Cursor<K = any, V = any> = Disposable & { close(): void } & WithSync<{
    first(): Found<K, V>
    last(): Found<K, V>
    /** Starts at the first record if the cursor has no position yet. */
    next(): Found<K, V>
    /** Starts at the last record if the cursor has no position yet. */
    prev(): Found<K, V>
    /** Reads the record again, unless it has been deleted. */
    current(): Found<K, V>
    /** Moves to exactly this key (DB_SET), or to this key and value (DB_GET_BOTH). */
    find(key: KeyArgument<K>, value?: V): Found<K, V>
    /** Moves to the lowest key that is not below this one (DB_SET_RANGE). A hash database has no order: EINVAL. */
    seek(key: Bound<K>): Found<K, V>
    /** Moves to the next value of the same key. */
    nextDuplicate(): Found<K, V>
    /** Moves to the first value of the next key (DB_NEXT_NODUP). */
    nextKey(): Found<K, V>
    /** Moves to the last value of the previous key (DB_PREV_NODUP). */
    prevKey(): Found<K, V>
    /** The number of values under the cursor's key. */
    count(): Promise<number>
    /** Overwrites the value under the cursor, and tells whether it was still there. */
    update(value: V): Promise<boolean>
    /** Removes the value under the cursor, and tells whether it was still there. */
    delete(): Promise<boolean>
  }>

/** The sizes of a database's file and those of its indexes, together. */
export interface CompactResult {
  bytesBefore: number
  bytesAfter: number
}
