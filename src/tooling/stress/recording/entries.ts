// What the threads of a run write down about a workload's calls. Times are microseconds on the system's steady clock.
import type { IndexDefinition, Isolation } from '../../../api/types/index.js'
import type { Descriptor } from '../../../storage/records/descriptor.js'
import type { CallRecord } from '../trace/tracer.js'

export interface TimedCall {
  readonly record: CallRecord
  from: number
  to: number
  /** Between these it took the snapshot that it reads, if it reads one. */
  snapshot?: readonly [number, number]
  /** It sees writes before they commit. */
  isDirty?: boolean
  /** Its own transaction, a child, was aborted. */
  isUndone?: boolean
}

/** A top-level transaction with its descendants, or a call outside any. */
export interface TxnEntry {
  readonly home: string
  /** Undefined for a call outside any transaction. */
  readonly id?: number
  readonly name?: string
  readonly isolation?: Isolation
  readonly sites?: string[]
  readonly client?: number
  readonly step?: number
  /** 'failed' is a commit or a lone call that threw, and so may have had no effect. */
  outcome: 'open' | 'committed' | 'aborted' | 'failed'
  /** Its writes became visible between these. */
  endFrom: number
  endTo: number
  /** Its step threw. */
  hasThrown?: boolean
  readonly calls: TimedCall[]
}

export interface DatabaseEntry {
  readonly home: string
  readonly descriptor: Descriptor
  readonly indexes: Record<string, IndexDefinition>
}

export type Entry = TxnEntry | DatabaseEntry

/** Names the keys of a database, or those of one of its indexes. */
export const spaceOf = (home: string, database: string | undefined, index?: string): string =>
  JSON.stringify([home, database, index])
