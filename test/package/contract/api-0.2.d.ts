// What release 0.2.0 adds to `api.d.ts`, under the same promise. Each type here has the members that the type of that name
// has gained. Every optional member of an input also takes `undefined`, and keys may be `as const`.
import type { EventEmitter } from 'node:events'
import type { Readable as Stream } from 'node:stream'
import type * as clowderdb from 'clowderdb'
import type * as first from './api.js'

type WithSync<T> = T & {
  [K in keyof T & string as `${K}Sync`]: T[K] extends (...args: infer A) => Promise<infer R> ? (...args: A) => R : never
}

// ───────────────────────────── Environment

export function open(home: string | URL, options?: first.EnvironmentOptions & EnvironmentOptions): Promise<Environment>
/** A private directory, never synced, and removed by the last `close` or at exit. Workers `open(env.home)`. */
export function openTemporary(options?: first.EnvironmentOptions & EnvironmentOptions): Promise<Environment>
/** Builds a new environment in `to` from a backup and an archive, with the commits up to `until`, or all. */
export function restore(options: RestoreOptions): Promise<{ position: Position }>

export interface EnvironmentOptions {
  /** If another process owns the directory, work through it, and take over when it ends. Unset, that is DB_IN_USE. */
  shared?: boolean
  /** Without `shared`: wait this long for the owner to go before DB_IN_USE. */
  waitMs?: number
  /** Calls made while `transaction`'s function runs belong to it with no `{ txn }`, and a `transaction` there nests. */
  ambient?: boolean
  /** The most log, in bytes, that recovery may have to redo. Writers slow down before they pass it. */
  maxRecoveryLog?: number
  /** A directory that receives the log, within a second of each commit, for `restore`. */
  logArchive?: string
}

export interface RestoreOptions {
  backup: string
  logArchive: string
  to: string
  until?: Date | Position
  signal?: AbortSignal
}

/** A place in the order of commits. It means the same in every thread, process and site, and sorts as a string. */
export type Position = string

export interface Environment {
  /** Covers every commit that has returned. Reads that start afterwards see all commits up to it. */
  position(): Promise<Position>
  /** Commits to databases that have `changeFeed`: whole, in order, once, and only when nothing can take them back. */
  changes<K = any, V = any>(options: ChangesOptions): ChangeFeed<K, V>
  removeConsumer(name: string): Promise<void>
  openSequence(name: string, options?: SequenceOptions): Promise<Sequence>
  renameDatabase(from: string, to: string): Promise<void>
}

export interface ClowderError {
  /** With DB_REP_NOTMASTER, if the site knows them. */
  readonly masterId?: number
  readonly masterAddress?: string
}

// ───────────────────────────── Transactions

export interface InTxn {
  /** With `ambient`, null keeps a call out of the transaction around it. */
  txn?: clowderdb.Transaction | null
}

export interface TransactionOptions {
  parent?: clowderdb.Transaction | null
}

export interface Transaction {
  /** Runs once, outside any transaction, after the outermost commit. Never for an attempt or a child that was undone. */
  afterCommit(callback: () => unknown): void
}

// ───────────────────────────── Ranges and single records

export interface ReadOptions extends InTxn {
  forUpdate?: boolean
}

export interface RangeOptions<K> extends Omit<first.RangeOptions<K>, 'txn'>, InTxn {
  /** Keys that start so: the leading elements of a tuple, or the start of a string or of bytes. Bounds narrow it. */
  prefix?: K
}

export interface PutOptions extends InTxn {
  noOverwrite?: boolean
  /** From then on no read finds the record. A put without it never expires; `update` and `increment` keep the time. */
  ttlMs?: number
}

export interface Range<T> extends AsyncIterableIterator<T>, AsyncDisposable {
  toArray(): Promise<T[]>
}

export interface RangeSync<T> extends IterableIterator<T>, Disposable {
  toArray(): T[]
}

/** What a database and an index both offer. `E` is the entry. `keys`, `count` and `has` read no values. */
export type Readable<K, E> = {
  range(options?: RangeOptions<K>): Range<E>
  rangeSync(options?: RangeOptions<K>): RangeSync<E>
  keys(options?: RangeOptions<K>): Range<K>
  keysSync(options?: RangeOptions<K>): RangeSync<K>
} & WithSync<{
  count(options?: RangeOptions<K>): Promise<number>
  has(key: K, options?: ReadOptions): Promise<boolean>
  /** `next` is URL-safe text, absent on the last page. Whatever `after` holds, no entry outside the range comes back. */
  page(options: RangeOptions<K> & { limit: number; after?: string }): Promise<{ entries: E[]; next?: string }>
}>

export type Database<K, V> = Readable<K, first.Entry<K, V>> & {
  /** For 'binary' values, in bounded memory. `end` is inclusive, as in node:fs. */
  getStream(key: K, options?: ReadOptions & { start?: number; end?: number }): Promise<Stream | undefined>
  putStream(key: K, source: AsyncIterable<Uint8Array> | Iterable<Uint8Array>, options?: PutOptions): Promise<void>
  index(name: string): Index<any, K, V>
} & WithSync<{
    /** From one consistent state. */
    getMany(keys: readonly K[], options?: ReadOptions): Promise<Array<V | undefined>>
    put(key: K, value: V, options?: PutOptions): Promise<void>
    /** Atomic; returns how many went. It needs a prefix or a bound. */
    deleteRange(options: RangeOptions<K>): Promise<number>
    /** Locks the key, stores what `change` returns and returns it; undefined deletes. `change` may run again. */
    update(key: K, change: (value: V | undefined) => V | undefined, options?: PutOptions): Promise<V | undefined>
    /** Adds to a number, 0 if the key is missing, and returns the sum. */
    increment(key: K, by?: number, options?: InTxn): Promise<number>
    /** Gives free space back to the file system while others read and write. */
    compact(options?: { signal?: AbortSignal }): Promise<{ bytesBefore: number; bytesAfter: number }>
    /** Builds it while others write. A conflict with `unique` is DB_KEYEXIST, and leaves no index. */
    createIndex(name: string, definition: IndexDefinition): Promise<void>
    dropIndex(name: string): Promise<void>
    listIndexes(): Promise<Record<string, clowderdb.IndexDefinition>>
  }>

export interface SequenceOptions {
  start?: number
  cache?: number
}

/** Rising numbers from `start` (1), never repeated, with gaps. It is part of no transaction and waits for none. */
export type Sequence = WithSync<{
  next(): Promise<number>
  stat(options?: first.StatOptions): Promise<SequenceStat>
}>

// ───────────────────────────── Indexes, expiry and changes

/** For B-tree, hash and recno databases without duplicates or `renumber`. */
export interface DatabaseOptions {
  /** Creates those that are missing. One that exists with another definition is EINVAL; one not listed stays. */
  indexes?: Record<string, IndexDefinition>
  /** Lets records have a `ttlMs`. Set at creation; not with `recordNumbers`. */
  expiry?: boolean
  /** Turns the feed on or off, also for a database that exists. Stored. */
  changeFeed?: boolean
}

export interface IndexDefinition {
  /**
   * A dotted path into a 'msgpack' or 'json' value, or '$key' or '$key.0' for the record's key or one of its elements.
   * A list makes a tuple. A record in which a field is undefined is left out; null is indexed, and sorts first.
   */
  key: string | readonly string[]
  /** A second record with the same index key is DB_KEYEXIST, and that call changes nothing. Null equals nothing. */
  unique?: boolean
  /** A field that is an array gives one entry for each distinct element. */
  multiEntry?: boolean
}

/** Ordered by index key, and then by the record's key. */
export type Index<I, K, V> = Readable<I, first.Entry<K, V> & { indexKey: I }> &
  WithSync<{
    /** The first record with this index key. */
    get(indexKey: I, options?: ReadOptions): Promise<(first.Entry<K, V> & { indexKey: I }) | undefined>
  }>

export interface ChangesOptions {
  databases: readonly string[]
  /** Unset: where `consumer` stopped, or else at this call. One whose log is gone is DB_POSITION_TOO_OLD. */
  after?: Position
  until?: Position
  /** A stored name. Log is kept for it across restarts, up to `maxRetainedLog`. */
  consumer?: string
  maxCommitBytes?: number
  signal?: AbortSignal
}

export interface ChangeFeed<K, V> extends AsyncIterableIterator<Commit<K, V>>, AsyncDisposable {
  /** Stores the consumer's place. With `txn`, together with that transaction's own writes. */
  acknowledge(position: Position, options?: InTxn): Promise<void>
}

export interface Commit<K, V> {
  position: Position
  /** `value` is undefined after a delete or an expiry, and `previous` before an insert. */
  changes: Array<{ database: string; key: K; value: V | undefined; previous: V | undefined }>
}

// ───────────────────────────── Replication, under `join`

export interface JoinOptions {
  /** A client runs its writes and transactions on the master, and then reads them locally. */
  forwardWrites?: boolean
}

export interface Replication extends EventEmitter {
  /** Resolves once this site is master, or has caught up with one. */
  ready(options?: { signal?: AbortSignal }): Promise<void>
  /** Resolves once this site's reads see that position. */
  waitFor(position: Position, options?: { signal?: AbortSignal }): Promise<void>
  sites(): SiteStat[]
  /** On the master. The site gets its vote once it has caught up, and then this resolves. */
  addSite(envId: number, address?: string): Promise<void>
  removeSite(envId: number): Promise<void>
  /** On the master: makes that site, or the best placed, master. No commit's outcome is left unknown. */
  handOver(envId?: number): Promise<void>
}

export interface SiteStat {
  envId: number
  address?: string | undefined
  role: string
  isConnected: boolean
  lagBytes?: number | undefined
}

// ───────────────────────────── Statistics and profiles

type Counts<Name extends string> = Record<Name, number>

export type TransactionCounts = { name: string } & Counts<
  'commits' | 'aborts' | 'deadlocks' | 'conflicts' | 'timeouts' | 'p50Ms' | 'p99Ms' | 'waitMs' | 'totalMs'
>
export interface TxnStat extends Counts<'admissionWaits' | 'expirations' | 'sequenceBlocks'> {
  byName: TransactionCounts[]
  transactions: Array<{ ageMs: number }>
}
export type LockStat = Counts<'passedEarly'>
export interface LogStat extends Counts<
  'recoveryBytes' | 'writerDelays' | 'archiveLagBytes' | 'archiveFailures' | 'archiveGaps'
> {
  consumers: Array<{ name: string; position: Position; lagBytes: number; isTooOld: boolean }>
}
export interface RepStat extends Counts<'sites' | 'connectedSites'> {
  lagBytes: number | undefined
}
export interface DatabaseStat {
  expiringRecords?: number
  expiredRecords?: number
  indexes?: Record<string, Counts<'entries' | 'pages'>>
}
export interface SequenceStat extends Counts<'firstUnreserved' | 'cached' | 'cacheSize' | 'wait' | 'nowait'> {
  nextCached: number | undefined
}

export type FindingKind =
  'missing-txn' | 'event-loop-stall' | 'scan-blocks-writers' | 'hot-prefix' | 'snapshot-conflicts' | 'long-snapshot'

export interface Profile {
  /** By name, or else by the line that began them. */
  transactions: TransactionCounts[]
}

// ───────────────────────────── clowderdb/stress

export interface ExploreOptions<S> {
  /** Before each order, on empty databases. */
  setup(context: { env: clowderdb.Environment }): S | Promise<S>
  tasks: Record<string, (state: S) => unknown>
  /** After each order. It fails by throwing or returning false; so does a task that throws or can never go on. */
  check?(state: S): unknown
  /** Also makes transactions lose, so that their functions run twice. */
  provokeRetries?: boolean
  sharesMemory?: boolean
  environment?: first.EnvironmentOptions & EnvironmentOptions
  maxSchedules?: number
  seed?: number
  /** From a failure: runs exactly that order. */
  replay?: string
}

export interface ExploreResult {
  ok: boolean
  schedules: number
  /** Every order that can differ was tried. */
  isExhaustive: boolean
  warnings: string[]
  /** With as few switches between tasks as could be found. `report` is ready to print. */
  failure?: {
    message: string
    report: string
    replay: string
    steps: Array<{ task: string; call: string; database?: string; key?: unknown; site?: string }>
  }
}

// clowderdb/keyv exports `KeyvClowder`, and clowderdb/session `ClowderSessionStore`. Both take a directory or an environment.

export {}
