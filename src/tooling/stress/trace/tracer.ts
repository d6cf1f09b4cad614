// A traced backend shows each of its calls to a tracer. `explore` schedules them, and `stress` records and delays them.
import type { RecordCodec } from '../../../api/record-codec.js'
import type { IndexDefinition, Isolation } from '../../../api/types/index.js'
import type { Bytes } from '../../../common/bytes.js'
import type { Descriptor } from '../../../storage/records/descriptor.js'

/** Stored bytes, a character for each. Such strings sort as the bytes do, and survive JSON. */
export type Stored = string

export const storedOf = ({ buffer, length }: Bytes): Stored => buffer.toString('latin1', 0, length)

/** From `low` up to, but not including, `high`. With no `high`, it has no end. */
export interface Interval {
  low: Stored
  high?: Stored
}

export const EVERY_KEY: Interval = { low: '' }
export const NO_KEYS: Interval = { low: '', high: '' }

export const intervalOfKey = (key: Stored): Interval => ({ low: key, high: `${key}\0` })

export const overlap = (a: Interval, b: Interval): boolean =>
  (a.high === undefined || b.low < a.high) && (b.high === undefined || a.low < b.high)

/** What a call asked for and got, as plain data. It is filled in as the call goes on. */
export interface CallRecord {
  /** As the program would say it: 'get', 'cursor.next', 'commit'. */
  name: string
  database?: string
  index?: string
  /** The keys that it named or found. A scan keeps only its first few. */
  keys?: Stored[]
  /** What it read or wrote under the first key, or only the size of that if it is long. */
  value?: Stored | number
  /** The same for the first few keys of a `getMany`, with null for one that is missing. */
  values?: Array<Stored | number | null>
  /** The range that it asked for, in the index if it has one. */
  range?: Interval
  /** The part of the keys that it has read, where that is less than `range`. */
  covered?: Interval
  /** What is not a key of a database: a lock's object, or a sequence's name. */
  subject?: string
  result?: boolean | number
  /** Whether it changed its keys. */
  hasWritten?: boolean
  error?: string
  /** The program's own lines, innermost first. */
  sites?: string[]
}

export interface TracedDatabase {
  readonly descriptor: Descriptor
  readonly codec: RecordCodec
  /** Once an index of it has been used, values are kept whole, since they tell which entries a write makes. */
  isReadByIndex: boolean
  listIndexes(): Promise<Record<string, IndexDefinition>>
}

export interface TracedTxn {
  readonly id: number
  readonly name: string | undefined
  readonly parent: TracedTxn | undefined
  readonly isolation: Isolation
  readonly noWait: boolean
  /** The attempt before it, if it is a retry. */
  readonly failed: TracedTxn | undefined
  readonly sites: string[] | undefined
}

export const rootOf = (txn: TracedTxn): TracedTxn => (txn.parent ? rootOf(txn.parent) : txn)

export type CallKind =
  | 'read'
  | 'write'
  /** More of a read whose data was fixed when it began: a batch of a range, or a piece of a stream. */
  | 'fetch'
  | 'begin'
  /** A retry takes the locks that its earlier attempts lacked. */
  | 'lockAhead'
  | 'commit'
  | 'abort'
  | 'lock'
  | 'unlock'
  | 'sequence'
  | 'feed'
  /** Opens or lists databases or indexes. */
  | 'open'
  /** Creates an index, or removes or renames something. An actor does that, and takes locks for it. */
  | 'schema'
  | 'other'

export interface TracedCall {
  readonly kind: CallKind
  /** The batches of one range share theirs. */
  readonly record: CallRecord
  /** Of a 'begin', it is set when that has succeeded. */
  txn?: TracedTxn
  readonly database?: TracedDatabase
  readonly forUpdate?: boolean
  /** Its arguments do not say which keys it will touch. */
  readonly isUnbounded?: boolean
  /** Of a 'begin': no earlier call of its caller could make a difference to it. */
  readonly isIndependent?: boolean
}

/** Each method runs `start` once, and passes on its result or its error. */
export interface Tracer {
  /** The program's lines that are making a call now, if the tracer wants them. */
  sites(): string[] | undefined
  run<R>(call: TracedCall, start: () => Promise<R>): Promise<R>
  /** For what blocks, and for what takes effect before it returns, such as a begin or a range's snapshot. */
  runSync<R>(call: TracedCall, start: () => R): R
}
