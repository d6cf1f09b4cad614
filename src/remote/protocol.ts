/**
 * A session's messages, each in one frame.
 *
 *     request   [id, method, flags, ...arguments]     the id 0 asks for no answer
 *     answer    [id, result] or [id, undefined, error]; to another site, [id, result, undefined, position]
 *     event     [0, name, data]
 *
 * 1. The server starts requests in the order in which they come, and answers each when it has ended.
 * 2. The client numbers what it makes on the server: handles, databases, transactions, scans, readers and feeds. All of
 *    that ends with the connection. Only receipts outlast it.
 * 3. A malformed frame ends the connection. A request that makes no sense is answered with an error.
 * 4. A release may add methods, and arguments at the end, without a new version: an older server ignores further
 *    arguments, and answers a method that it lacks with DB_VERSION_MISMATCH.
 */
import { ClowderError, codeOf, errorToData, type ErrorData } from '../common/errors.js'
import type { FrameLimits } from './frames.js'

/** Version 1 was that of release 0.1.0's command, which had no sessions. */
export const PROTOCOL_VERSIONS = { oldest: 2, newest: 2 } as const

/** 128 random bits. The session keeps it from one connection to the next. */
export const newSessionName = (): string => process.getBuiltinModule('node:crypto').randomBytes(16).toString('hex')

const MIB = 1024 * 1024

/** The largest value fits twice, since a cursor's place among sorted duplicates holds one too. */
export const REQUEST_LIMITS: FrameLimits = { messageBytes: MIB, partBytes: 2049 * MIB, parts: MIB }
export const ANSWER_LIMITS: FrameLimits = { messageBytes: 1024 * MIB, partBytes: 2049 * MIB, parts: Infinity }

/** What one session may have on the server. Our own client stays well within these. */
export const SESSION_LIMITS = {
  objects: 131_072,
  unansweredCalls: 131_072,
  /** One request is taken whatever its size. */
  unansweredBytes: 256 * MIB,
  /** Answers that the client has not read. Past this it is disconnected. */
  unreadBytes: 256 * MIB,
}

/** A client that could not ask about a commit within half of this time must not trust the answer. */
export const RECEIPTS_KEPT_MS = 7 * 24 * 3600 * 1000

/** A call waits for a master for this many times as long as a commit waits for the group. */
export const PATIENCE_IN_ACK_TIMEOUTS = 6

export const enum RequestFlag {
  /** The client's thread is blocked until the answer comes. */
  Blocks = 1,
  /** It was sent on an earlier connection too, and may have taken effect there. */
  IsRepeat = 2,
}

/** What the server knows of a transaction, and its client cannot tell. */
export const enum TxnFlag {
  HasFailed = 1,
  WasRestarted = 2,
  HasEnded = 4,
}

/** Which call began a transaction. */
export const enum Begun {
  ByBegin,
  /** By `transaction`, which waits to be admitted. */
  WhenAdmitted,
  /** By `transactionSync`. */
  AtOnce,
  /** For a write with no transaction that needs its client between two steps. */
  Alone,
}

/** The code of a request that its client has cancelled. Callers get their signal's reason instead. */
export const CANCELLED = 'ECANCELED'

export interface WireError extends ErrorData {
  /** The error's other properties, such as the `index` of a request in `vec`. */
  fields?: Record<string, unknown>
  txnFlags?: number
}

/** An error with no code is the server's own failure, not the environment's. */
export function errorToWire(error: unknown): WireError {
  const { code: _code, ...fields } = error instanceof ClowderError ? error : { code: undefined }
  return { ...errorToData(error), code: codeOf(error) ?? 'EIO', fields }
}

export const errorFromWire = ({ code, detail, fields }: WireError): ClowderError =>
  Object.assign(new ClowderError(code, detail), fields)

type Check<T> = (value: unknown) => value is T

const whole = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0
const amount = (value: unknown): value is number => typeof value === 'number' && value >= 0
const integer = (value: unknown): value is number => Number.isSafeInteger(value)
const flag = (value: unknown): value is boolean => typeof value === 'boolean'
const text = (value: unknown): value is string => typeof value === 'string'
const list = (value: unknown): value is unknown[] => Array.isArray(value)
const record = (value: unknown): value is object => typeof value === 'object' && value !== null
/** Whoever takes it checks it, as it would a caller's. */
const unchecked = (_value: unknown): _value is unknown => true
const optional =
  <T>(check: Check<T>): Check<T | undefined> =>
  (value): value is T | undefined =>
    value === undefined || check(value)

/** The numbers of objects. A transaction of 0 is none. */
const [handle, database, txn, object] = [whole, whole, whole, whole]
/** A receipt's lane and serial number, or 0 and 0. */
const receipt = [whole, whole] as const
/** Its parts are the bounds gt, gte, lt and lte, and the place to go on after. */
const range = [/* index */ optional(text), /* reverse */ flag, /* limit */ amount, /* forUpdate */ flag] as const

/** Each method's arguments. The server's tables of calls say what they mean. */
export const METHODS = {
  hello: [/* session */ text, /* process */ whole, /* the connection's number */ optional(whole)],
  /** In place of `hello`: this socket is a shortcut for that session's connection of that number. */
  shortcut: [text, whole],
  goodbye: [],
  ping: [],
  /** Where the program has made the next request. */
  callSite: [/* frames */ list, whole],
  cancel: [whole],
  release: [object],
  receipt: [...receipt],

  openHandle: [handle, record],
  closeHandle: [handle],
  findDatabase: [handle, text, optional(record)],
  listDatabases: [handle],
  removeDatabase: [handle, record],
  renameDatabase: [handle, record, text],
  flush: [handle],
  checkpoint: [handle],
  backup: [handle, unchecked],
  verify: [handle],
  startProfile: [handle, flag],
  stopProfile: [handle],
  stat: [handle, text, flag],
  statistics: [handle, text, list],
  replication: [handle, text, list],
  /** `waitFor` with a position, and `ready` without. */
  awaitSite: [handle, optional(text)],
  rejoin: [record],
  /** Its answer says that the site has found its place in the group after `rejoin`, or has taken too long. */
  rejoined: [],
  /** Waits until readers here see the master's log up to a position, or for so many milliseconds. */
  catchUp: [amount, amount],
  hasSequences: [handle, flag],
  peekSequence: [handle, text],
  listSequences: [handle],
  reserve: [handle, text, whole, integer],

  begin: [txn, handle, whole, /* parent */ txn, /* failed */ txn, flag, optional(record)],
  lockAhead: [txn],
  commit: [txn, ...receipt],
  abort: [txn, flag],
  prepare: [txn],
  discard: [txn],
  recoverPrepared: [handle, /* first number */ txn, optional(whole)],

  useDatabase: [database, handle, record, flag],
  read: [database, txn, text, flag, whole],
  write: [database, txn, text, flag, integer, unchecked, ...receipt],
  cursor: [database, txn, text, flag, ...receipt],
  getMany: [database, txn, flag],
  readIndex: [database, txn, text, flag, flag],
  count: [database, txn, ...range],
  deleteRange: [database, txn, ...range, ...receipt],
  openScan: [object, database, txn, ...range, flag],
  scan: [object, whole, flag],
  consume: [database, txn, flag, optional(amount), flag],
  openValue: [object, database, txn, flag],
  readValue: [object, whole, whole],
  writeValue: [object, database, txn, flag, flag, integer],
  listIndexes: [database],
  createIndex: [database, text, record],
  dropIndex: [database, record],
  compact: [database, flag],

  createLocker: [handle, optional(text)],
  freeLocker: [handle, unchecked],
  getLock: [handle, unchecked, unchecked, record, flag],
  putLock: [handle, unchecked],
  lockVec: [handle, unchecked, list, record, flag],
  detect: [handle, optional(text)],

  position: [handle],
  isFeedOn: [database],
  turnFeed: [database, flag],
  openFeed: [object, handle, record],
  startFeed: [object],
  readFeed: [object],
  acknowledge: [handle, txn, text, whole],
  removeConsumer: [handle, text],

  startJob: [text, unchecked],
  followJob: [],
  feedJob: [],
} as const satisfies Record<string, ReadonlyArray<Check<unknown>>>

export type Method = keyof typeof METHODS

type Checked<Checks> = { -readonly [Index in keyof Checks]: Checks[Index] extends Check<infer T> ? T : never }
export type ArgumentsOf<M extends Method> = Checked<(typeof METHODS)[M]>
