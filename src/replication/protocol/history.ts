/** A run of the log written by one master. It ends where the next term starts. */
export interface Term {
  generation: number
  /** Random, so that two masters that chose the same generation still differ. */
  token: number
  start: number
}

/**
 * Who wrote each part of a log, oldest first and never empty. A site saves a history before it holds the
 * records, so terms may start past the end of its log. A master writes each position once under one token:
 * two logs that have the same token at a position are therefore equal up to it.
 */
export type History = readonly Term[]

/** What elections compare: the generation of a log's last record, then its length. */
export interface Tip {
  tipGeneration: number
  tipEnd: number
}

/** A site that has been away for more generations than this fetches pages instead of log. */
export const MAX_TERMS = 256

/** The token of a log in which nothing was ever stored. Such a log is the start of every other. */
export const BLANK_TOKEN = 0

/** The history of a site that enters a group: what it wrote alone counts as generation 0. */
export const originOf = (token: number): History => [{ generation: 0, token, start: 0 }]

export const lastTerm = (history: History): Term => history[history.length - 1]

const termsBefore = (history: History, end: number): History =>
  history.filter((term, index) => index === 0 || term.start < end)

export function tipOf(history: History, end: number): Tip {
  return { tipGeneration: lastTerm(termsBefore(history, end)).generation, tipEnd: end }
}

export function isBehind(a: Tip, b: Tip): boolean {
  return a.tipGeneration === b.tipGeneration ? a.tipEnd < b.tipEnd : a.tipGeneration < b.tipGeneration
}

export const withTerm = (history: History, term: Term): History =>
  [...termsBefore(history, term.start), term].slice(-MAX_TERMS)

/** Whether the log described by `own` and `end` is a prefix of the one that `other` describes. */
export function isPrefix(own: History, end: number, other: History): boolean {
  const { token } = lastTerm(termsBefore(own, end))
  if (token === BLANK_TOKEN) return other[0].generation === 0
  const index = other.findIndex((term) => term.token === token)
  return index >= 0 && (index === other.length - 1 || end <= other[index + 1].start)
}

/** How far two logs are known to be equal, or 0. */
export function sharedEnd(own: History, ownEnd: number, other: History, otherEnd: number): number {
  const endOf = (history: History, index: number): number => history[index + 1]?.start ?? Infinity
  for (let index = own.length - 1; index >= 0; index--) {
    const { token, start } = own[index]
    const twin = token === BLANK_TOKEN ? -1 : other.findIndex((term) => term.token === token)
    const end = twin < 0 ? 0 : Math.min(ownEnd, otherEnd, endOf(own, index), endOf(other, twin))
    if (end > start) return end
  }
  return 0
}
