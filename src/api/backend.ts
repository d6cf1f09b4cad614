// What the public handles need of an environment. A handle checks options, encodes, decodes, and runs a transaction's
// function and its retries. A backend gets checked arguments in stored bytes and does the rest. The one in `local`
// works in this process's shared memory.
import type { Bytes } from '../common/bytes.js'
import { codeOf, type Lock } from '../common/errors.js'
import type { StoredCommit } from '../engine/feed/log-follower.js'
import type { TxnSettings } from '../regions/txn/txn.js'
import type { CompactionProgress } from '../storage/methods/compaction.js'
import { Gate } from '../runtime/memory/control-layout.js'
import type { Call } from '../storage/records/call.js'
import type { Descriptor, IndexDescriptor } from '../storage/records/descriptor.js'
import type { Batch, Bounds } from '../storage/records/span.js'
import type { HandleScope } from './handle-scope.js'
import type {
  ActorStat,
  BufferStat,
  ConsumeOptions,
  DatabaseOptions,
  DatabaseStat,
  DeadlockPolicy,
  IndexDefinition,
  LockMode,
  LockOptions,
  LockStat,
  CompactResult,
  LogStat,
  Profile,
  Replication,
  RepStat,
  Statistics,
  TxnStat,
} from './types/index.js'

/** The backend of one environment handle. */
export interface Backend {
  readonly scope: HandleScope
  readonly locks: BackendLocks
  readonly stats: BackendStats
  readonly feeds: BackendFeeds
  /** For one that puts two backends together: the one in this process, if it has that yet. */
  readonly local?: Backend | undefined
  /** These two are given to callers as they are. */
  readonly statistics: Statistics
  readonly replication: Replication

  /** Undefined if there is no such database and no `creation` to make it from. */
  findDatabase(name: string, creation?: DatabaseOptions): Promise<Descriptor | undefined>
  listDatabases(): Promise<string[]>
  removeDatabase(descriptor: Descriptor): Promise<void>
  renameDatabase(descriptor: Descriptor, name: string): Promise<void>
  database(descriptor: Descriptor, readOnly: boolean): BackendDatabase
  /** Undefined if the environment has never had a sequence. */
  findSequences(): Promise<BackendSequences | undefined>
  createSequences(): Promise<BackendSequences>
  /** Of a backend that takes the place of another: for the sequences that were opened on that one. */
  movedSequences?(): BackendSequences
  /** Of one that works through another process: it calls back with its successor if the site comes to forward writes. */
  expectForwarding?(replace: (backend: Backend) => void): void

  /** For `env.begin`. */
  begin(beginning: Beginning): BackendTransaction
  /** For `transaction`. `failed` is the attempt before this one. It returns no promise unless it has to wait. */
  beginAttempt(beginning: Beginning, failed?: BackendTransaction): BackendTransaction | Promise<BackendTransaction>
  beginAttemptSync(beginning: Beginning, failed?: BackendTransaction): BackendTransaction
  recoverPrepared(): Promise<BackendTransaction[]>

  flush(): Promise<void>
  checkpoint(): Promise<void>
  backup(directory: string): Promise<void>
  verify(): Promise<string[]>
  startProfile(withStacks: boolean): Promise<void>
  stopProfile(): Promise<Profile>
  /** Called once, when the scope is already closed. It aborts open transactions and waits for calls under way. */
  close(): Promise<void>
}

export interface BackendStats {
  txn(clear: boolean): TxnStat
  lock(clear: boolean): LockStat
  buffer(clear: boolean): BufferStat
  log(clear: boolean): LogStat
  rep(clear: boolean): RepStat
  actors(): ActorStat[]
  /** Every lock, as `printStat` shows them. */
  lockTableLines(): string[]
  /** Each transaction's locks and log records, likewise. */
  txnDetailLines(): string[]
}

// ---- Transactions

/** The checked options of a transaction. They are the same for each of its attempts. */
export interface Beginning {
  readonly settings: TxnSettings
  readonly parent: BackendTransaction | undefined
  readonly signal: AbortSignal | undefined
  /** The function of `transaction`, by which a profile knows one that has no name. */
  work?: (...rest: never[]) => unknown
  /** Its caller is in another process. */
  isRemote?: boolean
}

export type Phase = 'open' | 'prepared' | 'committing' | 'aborting' | 'committed' | 'aborted' | 'discarded'

const RETRYABLE = new Set<string | undefined>(['DB_LOCK_DEADLOCK', 'DB_SNAPSHOT_CONFLICT', 'DB_RESTARTED'])

export const STRANDED: number = Gate.Broken

/** Whether running the whole transaction again may succeed. */
export const isRetryable = (error: unknown): boolean => RETRYABLE.has(codeOf(error))

export interface AfterCommit {
  /** The root or descendant that it was given to. */
  readonly txn: BackendTransaction
  readonly callback: () => unknown
}

/** It runs its operations in call order, and ends exactly once. */
export interface BackendTransaction {
  readonly id: number
  /** Of the handle that began its root. */
  readonly scope: HandleScope
  readonly settings: TxnSettings
  readonly parent: BackendTransaction | undefined
  readonly phase: Phase
  readonly xid: Uint8Array | undefined
  /** Whether its own caller may end it. A child whose parent is ending is ended by that parent. */
  readonly canEnd: boolean
  /** Of a root: why the whole transaction should run again, even if its function caught that error. */
  readonly retryCause: unknown
  /** Whether the engine has restarted since it began. */
  readonly wasRestarted: boolean
  /** Of a root. Only the handles use it. */
  callbacks: AfterCommit[] | undefined

  /**
   * For a caller whose stack has overflowed, so that it can call nothing: it sets this, and stores `STRANDED` in the
   * first element of `alarm`. The backend then aborts the transaction.
   */
  isStranded: boolean
  readonly alarm: Int32Array

  checkOpen(): void
  /** Before each read or write. */
  checkUsable(): void
  /** Before a retry's function runs: takes the locks that keep it from failing as earlier attempts did. */
  lockAhead(): void | Promise<void>
  lockAheadSync(): void
  /**
   * Before the abort of an attempt whose result and error go to nobody. That need not wait for commits that it has
   * read.
   */
  expectRetry(): void
  commit(): Promise<void>
  commitSync(): void
  abort(): Promise<void>
  abortSync(): void
  /** For a blocking caller that may have left async operations behind, which must end first. */
  abortWhenPossible(): void
  prepare(xid: Uint8Array): Promise<void>
  prepareSync(xid: Uint8Array): void
  discard(): void
}

// ---- Databases

/** Turns an operation's result, and what it left in the call, into the caller's result. It runs outside the gate. */
export type Finish<T, R> = (result: T, call: Call) => R

export const asIs = <T>(result: T): T => result

/**
 * Runs in the given transaction, or else as a plain read or as a write that commits by itself. Both methods take the
 * call over, and give it back to the scope when `finish` has run.
 */
export interface Operation<R> {
  /** It may throw instead of rejecting. */
  run(txn: BackendTransaction | undefined, call: Call): Promise<R>
  runSync(txn: BackendTransaction | undefined, call: Call): R
}

/** The result of each operation on a database. Arguments, and a record that was found, are in the call. */
export interface DatabaseResults {
  get: boolean
  has: boolean
  /** When the record expires, as a time of day, or 0. Only for a database with `expiry`. */
  expiryOf: number
  getAt: boolean
  /** False if the record exists and may not be overwritten. */
  put: boolean
  /** The same, for a record that the call's edit changes. */
  edit: boolean
  delete: boolean
  append: number
  truncate: number
  stat: DatabaseStat
  fastStat: DatabaseStat
}

export type Move = 'first' | 'last' | 'next' | 'prev' | 'current' | 'nextDuplicate' | 'nextKey' | 'prevKey'

/** The same for a cursor, whose operations run once each. `findPair` looks for the call's key and value. */
export type CursorResults = Record<Move | 'find' | 'findPair' | 'seek' | 'update' | 'delete', boolean> & {
  count: number
}

export interface Operations<Results> {
  operation<Name extends keyof Results, R>(name: Name, finish: Finish<Results[Name], R>): Operation<R>
}

export interface BackendCursor extends Operations<CursorResults> {
  /** All that a cursor keeps. Undefined until its first move. */
  place: Bytes | undefined
}

/** Of a database or an index. */
export interface BackendRanges {
  /** Outside a transaction, the scan reads the data as of this call. */
  scan(txn: BackendTransaction | undefined, request: ScanRequest): BackendScan
  count(request: ScanRequest): Operation<number>
}

/** Handles ask only for what the kind of database offers. */
export interface BackendDatabase extends Operations<DatabaseResults>, BackendRanges {
  cursor(): BackendCursor
  getMany<R>(keys: readonly Bytes[], finish: Finish<Array<Bytes | undefined>, R>): Operation<R>
  deleteRange(request: ScanRequest): Operation<number>
  /** For `getStream`, with the key in the call, which it takes over. Undefined if the key has no value. */
  openValue(txn: BackendTransaction | undefined, call: Call): Promise<BackendValueReader | undefined>
  valueWriter(): BackendValueWriter
  consumer<R>(finish: Finish<boolean, R | undefined>): BackendConsumer<R>
  index(name: string): BackendIndex
  listIndexes(): Promise<IndexDescriptor[]>
  listIndexesSync(): IndexDescriptor[]
  createIndex(name: string, definition: IndexDefinition): Promise<void>
  createIndexSync(name: string, definition: IndexDefinition): void
  dropIndex(index: IndexDescriptor): Promise<void>
  dropIndexSync(index: IndexDescriptor): void
  /** It keeps `progress` up to date. */
  compact(signal: AbortSignal | undefined, progress?: CompactionProgress): Promise<CompactResult>
  compactSync(): CompactResult
}

/** Reads one value as it was when it was opened. */
export interface BackendValueReader {
  readonly length: number
  /** Some of the bytes from `start` up to `stop`, and at least one. */
  read(start: number, stop: number): Promise<Buffer>
  close(): void
}

/** Writes one value. Each call has the key, the options of `put` and the next bytes, and stays the caller's. */
export interface BackendValueWriter {
  /** How many bytes `append` takes. `finish` takes at most as many. */
  readonly chunkBytes: number
  append(txn: BackendTransaction, call: Call): Promise<void>
  /** False if the record exists and may not be overwritten. */
  finish(txn: BackendTransaction, call: Call): Promise<boolean>
}

/** The call's key is an index key. A record that is found is left in the call as a scan of the index would have it. */
export type IndexResults = Record<'get' | 'has', boolean>

/** Each use looks the index up by its name, and is ENOENT if there is none. */
export interface BackendIndex extends Operations<IndexResults>, BackendRanges {}

export interface BackendConsumer<R> {
  consume(txn: BackendTransaction | undefined, options: ConsumeOptions): Promise<R | undefined>
  consumeSync(txn: BackendTransaction | undefined, options: ConsumeOptions): R | undefined
}

export interface ScanRequest {
  readonly bounds: Bounds
  readonly limit: number
  readonly forUpdate: boolean
  /** The values in the batch then mean nothing. */
  readonly keysOnly: boolean
  /** A place from `lastPlace` to go on from. It can only narrow the bounds. */
  readonly after: Bytes | undefined
}

/** What `BackendScan.take` returns when it has no record to give. */
export const enum NoRecord {
  NeedsRefill = -1,
  End = -2,
}

/** Delivers a range a batch at a time. */
export interface BackendScan {
  readonly batch: Batch
  /** Says that the caller will take every record that is left, and do nothing in between. */
  expectAll?(): void
  /** The index of the next record in `batch`, or a `NoRecord`. */
  take(isJustRefilled: boolean): number
  /** Where the record that was just taken is, or was, whatever is written later. */
  lastPlace(): Bytes
  refill(): Promise<void>
  refillSync(): void
  /** From then on `take` returns `End`. */
  close(): void
  /** For a record that needed no refill: a promise that is now and then held back, so that timers run. */
  resolved<T>(result: T): Promise<T>
}

// ---- Sequences

/** The numbers from `first` up to, but not including, `end`. */
export interface NumberBlock {
  readonly first: number
  readonly end: number
}

export interface BackendSequences {
  /** When it changes, blocks that were reserved before must not be used. */
  readonly epoch: number
  /** The first number that nobody has reserved, or undefined if there is no such sequence. */
  peek(name: string): Promise<number | undefined>
  peekSync(name: string): number | undefined
  /** The same for all of them. */
  list(): Promise<Map<string, number>>
  /**
   * Durably reserves `count` numbers, or as many as are left, and none below `atLeast`. It creates a missing sequence.
   */
  reserve(name: string, count: number, atLeast: number): Promise<NumberBlock>
  reserveSync(name: string, count: number, atLeast: number): NumberBlock
}

// ---- Locks

/** A request of `vec`. A malformed one is an error to throw in its turn, after those before it have taken effect. */
export type EncodedLockRequest =
  | { op: 'get'; object: Bytes; mode: LockMode }
  | { op: 'put'; lock: Lock }
  | { op: 'putAll' }
  | { op: 'putObject'; object: Bytes }
  | { op: 'fail'; error: Error }

/** Only the backend knows which lockers, locks and modes exist, so it checks those. */
export interface BackendLocks {
  /** The handle encodes an object here just before it calls `get` or `getSync`. */
  readonly object: Bytes
  createLocker(name: string | undefined): number
  freeLocker(locker: number): void
  /** It may throw instead of rejecting. */
  get(locker: number, mode: LockMode, options: LockOptions | undefined): Promise<Lock>
  getSync(locker: number, mode: LockMode, options: LockOptions | undefined): Lock
  put(lock: Lock): void
  vec(locker: number, requests: EncodedLockRequest[], options?: LockOptions): Promise<Array<Lock | undefined>>
  vecSync(locker: number, requests: EncodedLockRequest[], options?: LockOptions): Array<Lock | undefined>
  detect(policy: DeadlockPolicy | undefined): Promise<number>
}

// ---- Change feeds. Positions are numbers here.

export interface FeedRequest {
  readonly databases: readonly string[]
  readonly after: number | undefined
  readonly until: number
  readonly consumer: string | undefined
  readonly maxCommitBytes: number
  /** For a feed that goes on from one under another owner: where the log ended when that one was opened. */
  readonly openedAt?: number
  /** The same for the last position that it gave. The consumer's place stays as it is. */
  readonly resumeAt?: number
}

/** Moves a consumer's place forward. */
export type PlaceStore = (consumer: string, position: number, txn: BackendTransaction | undefined) => Promise<void>

export interface BackendFeeds {
  position(): Promise<number>
  isOn(descriptor: Descriptor): Promise<boolean>
  turn(descriptor: Descriptor, isOn: boolean): Promise<void>
  /** A feed with no stored or given place starts at this call. */
  open(request: FeedRequest, storePlace?: PlaceStore): BackendFeed
  storePlace(consumer: string, position: number, txn: BackendTransaction | undefined): Promise<void>
  /** False if there is no such consumer. */
  removeConsumer(name: string): Promise<boolean>
}

export interface BackendFeed {
  /** Of the request's databases. It rejects if the feed cannot start. */
  readonly descriptors: Promise<Descriptor[]>
  /** At least one commit, or none at the end, and once the feed or its environment is closed. One call at a time. */
  read(): Promise<StoredCommit[]>
  acknowledge(position: number, txn: BackendTransaction | undefined): Promise<void>
  /** It ends a `read` that waits. */
  close(): void
}
