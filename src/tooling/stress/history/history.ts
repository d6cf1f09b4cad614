/** A value is appended to a key at most once, so a list that was read names each of its writers, in order. */
export type Operation = ['append', key: number, value: number] | ['r', key: number, list: number[]]

/** 'info' is an outcome that nobody learnt, because the thread or process died during the commit. */
export type Outcome = 'ok' | 'fail' | 'info'

/** One run of a transaction's body. A retry is another attempt. */
export interface Attempt<Op = Operation> {
  /** A client, for as long as it lives. Its attempts never overlap. */
  process: number
  outcome: Outcome
  startMs: number
  endMs: number
  operations: Op[]
  /** It began after all others had ended, so it must see every committed append. */
  final?: boolean
}

export type CycleKind = 'G0' | 'G1c' | 'G-single' | 'G2'
export type AnomalyKind =
  CycleKind | 'G1a' | 'G1b' | 'lost-update' | 'lost-write' | 'incompatible-order' | 'duplicate' | 'internal'

export interface Anomaly {
  kind: AnomalyKind
  /** Positions in the history. For a cycle, each must come before the next, and the last before the first. */
  attempts: number[]
  /** Why, one sentence a step. */
  reasons: string[]
}

export const showList = (list: readonly number[]): string => `[${list.join(' ')}]`
