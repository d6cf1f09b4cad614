// What a round's recording has to say: its dependency cycles, and the last transactions on the keys of a violation.
import { quote } from '../../../common/printable.js'
import { findCycles } from '../history/cycles.js'
import { Graph, READ_WRITE, WRITE_READ, WRITE_WRITE, type Edge } from '../history/graph.js'
import { MEANINGS } from '../history/violations.js'
import type { Violation } from '../result.js'
import { aligned, showCall, showKey, showSites } from '../trace/describe.js'
import { EVERY_KEY, intervalOfKey, overlap, type CallRecord, type Interval } from '../trace/tracer.js'
import { Dependencies, type Subject } from './dependencies.js'
import type { TxnEntry } from './entries.js'
import type { PlacedCall } from './own-handles.js'
import type { Recording } from './recording.js'

const SHOWN_TXNS = 6
const SHOWN_CALLS = 8
/** In Bun and Deno each thread's clock starts with the thread, so times cannot be compared. */
const HAS_SHARED_CLOCK = !(process.versions.bun ?? process.versions.deno)

/** Some keys of a database, or of one of its indexes. */
interface Place {
  readonly home: string
  readonly database: string | undefined
  readonly index: string | undefined
  readonly interval: Interval
}

function placesOf(home: string, { database, index, keys, range, subject }: CallRecord): Place[] {
  const placeOf = (interval: Interval, index?: string): Place => ({ home, database, index, interval })
  if (database === undefined) return [placeOf(subject === undefined ? EVERY_KEY : intervalOfKey(subject))]
  const points = range && index === undefined ? [] : (keys ?? []).map((key) => placeOf(intervalOfKey(key)))
  return range ? [placeOf(range, index), ...points] : keys ? points : [placeOf(EVERY_KEY)]
}

const placeOfSubject = ({ key, ...place }: Subject): Place => ({ ...place, interval: intervalOfKey(key) })

const nameOf = ({ id, client, step }: TxnEntry): string =>
  id === undefined ? `a call${client === undefined ? '' : ` of step ${step} of client ${client}`}` : `T${id}`

export class Evidence {
  readonly #recording: Recording

  constructor(recording: Recording) {
    this.#recording = recording
  }

  /** One witness of each kind, and how many transactions were checked. */
  findCycles(): { violations: Violation[]; checked: number } {
    if (!HAS_SHARED_CLOCK) return { violations: [], checked: 0 }
    const { txns, edges, subjects } = new Dependencies(this.#recording)
    const violations = [...findCycles(new Graph(txns.length, edges))].map(([found, cycle]): Violation => {
      const isLostUpdate =
        cycle.length === 2 && cycle[0].key === cycle[1].key && cycle.some((edge) => edge.dependency === WRITE_WRITE)
      const kind = isLostUpdate && found === 'G-single' ? 'lost-update' : found
      const members = cycle.map(({ from }) => txns[from])
      const places = cycle.map(({ key }) => placeOfSubject(subjects[key]))
      const endTo = Math.max(...members.map(({ endTo }) => endTo))
      const before = this.#lastOn(places, (txn) => txn.endTo <= endTo && !members.includes(txn), SHOWN_TXNS / 2)
      const witness = [
        ...members.flatMap((txn) => this.#show(txn, places)),
        ...cycle.map((edge) => this.#explain(edge, txns, subjects[edge.key])),
        ...this.#listing('Before them on these keys:', before, places),
      ]
      return { kind, message: MEANINGS[kind], witness }
    })
    return { violations, checked: txns.length }
  }

  /** For a `check` that has failed. A range that it has read last is taken for the whole of what it looked at. */
  aboutCheck(reads: PlacedCall[]): string[] {
    const last = reads.at(-1)?.record.range ? reads.slice(-1) : reads.filter(({ record }) => !record.range)
    const places = last.flatMap(({ home, record }) => placesOf(home, record))
    const txns = this.#lastOn(places, () => true, SHOWN_TXNS)
    if (txns.length > 0) return this.#listing('The last transactions on the keys that check read last:', txns, places)
    return this.#listing('The last transactions:', this.#recording.txns.slice(-SHOWN_TXNS), [])
  }

  /** For a step that threw, or those that are stuck: what the last of them did, and what others did before. */
  aboutStep(which?: { client: number; step: number }): string[] {
    const { txns } = this.#recording
    const isStuck = txns.at(-1)?.outcome === 'open'
    const thrown = txns.findLast((txn) =>
      which ? txn.client === which.client && txn.step === which.step : txn.hasThrown && !isStuck,
    )
    const isOwn = (txn: TxnEntry): boolean =>
      thrown ? txn.client === thrown.client && txn.step === thrown.step : txn.outcome === 'open'
    const own = txns.filter(isOwn).slice(-SHOWN_TXNS)
    if (own.length === 0) return this.#listing('The last transactions:', txns.slice(-SHOWN_TXNS), [])
    const places = own.flatMap(({ home, calls }) => calls.flatMap(({ record }) => placesOf(home, record)))
    const endTo = Math.max(...own.map(({ outcome, endTo }) => (outcome === 'open' ? Infinity : endTo)))
    const others = this.#lastOn(places, (txn) => !isOwn(txn) && txn.endFrom <= endTo, SHOWN_TXNS)
    return [
      ...this.#listing(thrown ? 'What the step did:' : 'What has not ended:', own, []),
      ...this.#listing('The last transactions on those keys:', others, places),
    ]
  }

  /** Those that have committed a write there, or if none has, any that have been there. */
  #lastOn(places: Place[], isWanted: (txn: TxnEntry) => boolean, limit: number): TxnEntry[] {
    const { txns } = this.#recording
    const lastWhere = (test: (txn: TxnEntry, record: CallRecord) => boolean): TxnEntry[] => {
      const found = []
      for (let at = txns.length - 1; at >= 0 && found.length < limit; at--) {
        const txn = txns[at]
        const isThere = txn.calls.some(({ record }) => test(txn, record) && this.#touches(txn.home, record, places))
        if (isThere && isWanted(txn)) found.unshift(txn)
      }
      return found
    }
    const writers = lastWhere(({ outcome }, { hasWritten }) => outcome === 'committed' && hasWritten === true)
    return writers.length > 0 ? writers : lastWhere(() => true)
  }

  #touches(home: string, record: CallRecord, places: Place[]): boolean {
    const own = placesOf(home, record)
    if (record.hasWritten && places.some(({ index }) => index !== undefined)) {
      for (const [index, key] of this.#recording.indexKeysOf(home, record))
        own.push(placeOfSubject({ home, database: record.database!, index, key }))
    }
    return own.some((a) =>
      places.some(
        (b) => a.home === b.home && a.database === b.database && a.index === b.index && overlap(a.interval, b.interval),
      ),
    )
  }

  #listing(heading: string, txns: TxnEntry[], places: Place[]): string[] {
    return txns.length === 0
      ? []
      : [heading, ...txns.flatMap((txn) => this.#show(txn, places)).map((line) => `  ${line}`)]
  }

  /** Of a long transaction, only the calls on these places. */
  #show(txn: TxnEntry, places: Place[]): string[] {
    const { home, id, name, isolation, client, step, outcome, sites, calls } = txn
    const relevant = calls.length > SHOWN_CALLS && calls.filter(({ record }) => this.#touches(home, record, places))
    const shown = (relevant && relevant.length > 0 ? relevant : calls).slice(-SHOWN_CALLS)
    const rows = shown.map(({ record, isUndone, to }) => {
      const note = isUndone ? ' (undone)' : to === Number.MAX_SAFE_INTEGER ? ' (waits)' : ''
      return [
        showCall(record, this.#recording.databaseOf(home, record.database)?.codec) + note,
        showSites(record.sites, sites),
      ]
    })
    if (shown.length < calls.length) rows.push([`and ${calls.length - shown.length} more calls`, ''])
    const facts = [
      id === undefined ? 'With no transaction' : `T${id}${name === undefined ? '' : ` ${quote(name)}`}`,
      isolation !== 'serializable' && isolation,
      client !== undefined && `step ${step} of client ${client}`,
      id !== undefined && outcome,
      sites?.length && `begun at ${showSites(sites)}`,
    ]
    return [facts.filter(Boolean).join(', '), ...aligned(rows).map((row) => `  ${row}`)]
  }

  #explain({ from, to, dependency }: Edge, txns: TxnEntry[], { home, database, index, key }: Subject): string {
    const [first, second] = [nameOf(txns[from]), nameOf(txns[to])]
    const what =
      index === undefined
        ? `${showKey(key, this.#recording.databaseOf(home, database)!.codec)} in ${quote(database)}`
        : `${showKey(key, undefined)} in the index ${quote(index)}`
    const reasons = {
      [WRITE_WRITE]: `${second} wrote ${what} after ${first} did`,
      [WRITE_READ]: `${second} read ${what} after ${first} had written it`,
      [READ_WRITE]: `${first} looked at ${what} without seeing ${second}'s write`,
    }
    return `${first} comes before ${second}: ${reasons[dependency]}`
  }
}
