import type { Keyspace } from '../records/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span, successor, type Reading } from '../records/span.js'
import { Bytes, compareBytes } from '../../common/bytes.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import type { Txn } from '../../regions/txn/txn.js'

export const LABEL_BYTES = 6
const LABEL_BITS = 8 * LABEL_BYTES
const LABELS = 2 ** LABEL_BITS
/** The room left after a new last label, or before a new first one. */
const STRIDE = 2 ** 24
/**
 * A run of 2^n labels is spread anew if it has at most this to the n in use, so that moves are logarithmic on average.
 */
const DENSITY_BASE = 1.5
const WINDOW_STEP_BITS = 4

/** The label of a value that is there, or else those of its neighbours, with -1 and `LABELS` for none. */
type Search = { found: number } | { found?: undefined; below: number; above: number }

/**
 * The long sorted duplicates that have the same head as one place. Their labels are in the order of their tails, so the
 * place is found by bisection. The caller keeps them from changing, by the key's lock or a snapshot.
 */
export class TiedValues {
  private readonly records: Keyspace
  private readonly reading: Reading
  private readonly head: Bytes
  private readonly tail: Bytes
  private readonly batch = new Batch()

  constructor(records: Keyspace, reading: Reading, place: Bytes, headBytes: number) {
    this.records = records
    this.reading = reading
    this.head = new Bytes(headBytes).append(place.view, 0, headBytes)
    this.tail = new Bytes().append(place.view, headBytes, place.length - headBytes)
  }

  *recordKey(): Steps<Bytes | undefined> {
    const { found } = yield* this.search()
    return found === undefined ? undefined : this.keyOf(found)
  }

  *moveBeyond(span: Span): Steps<void> {
    const search = yield* this.search()
    if (search.found === undefined) span.moveTo(this.keyOf(search.below + 1))
    else span.moveBeyond(this.keyOf(search.found))
  }

  /** False if it is there already. */
  *add(records: Keyspace, txn: Txn): Steps<boolean> {
    const search = yield* this.search()
    if (search.found !== undefined) return false
    const { below, above } = search
    const label = above - below > 1 ? labelBetween(below, above) : yield* this.makeRoomAfter(below, records, txn)
    return yield* perform(() => records.put(txn, this.keyOf(label), this.tail))
  }

  /**
   * It looks at both ends first. That is enough for values that arrive in order, and gives the bisection real bounds.
   */
  private *search(): Steps<Search> {
    let below = -1
    let above = LABELS
    for (;;) {
      const middle = below < 0 ? 0 : above === LABELS ? LABELS : Math.ceil((below + above) / 2)
      const label = (yield* this.probe(middle, above, false)) ?? (yield* this.probe(below + 1, middle, true))
      if (label === undefined) return { below, above }
      const { bytes, offsets } = this.batch
      const order = compareBytes(bytes.view, offsets[1], offsets[2] - offsets[1], this.tail.view, 0, this.tail.length)
      if (order === 0) return { found: label }
      if (order < 0) below = label
      else above = label
    }
  }

  /** Reads the first or last record with a label from `low` up to `high`. */
  private *probe(low: number, high: number, reverse: boolean): Steps<number | undefined> {
    if (low >= high) return undefined
    yield* this.records.fill(this.reading, new Span(this.keyOf(low), this.keyOf(high), reverse), this.batch, 1)
    return this.batch.count === 0 ? undefined : this.labelAt(0)
  }

  /** Spreads out the labels of the smallest run around this one that is not crowded, and returns the one left free. */
  private *makeRoomAfter(below: number, records: Keyspace, txn: Txn): Steps<number> {
    for (let bits = 2 * WINDOW_STEP_BITS; ; bits += WINDOW_STEP_BITS) {
      const start = Math.floor(Math.max(below, 0) / 2 ** bits) * 2 ** bits
      const labels = yield* this.labelsIn(start, start + 2 ** bits)
      if (labels.length >= DENSITY_BASE ** bits && bits < LABEL_BITS) continue
      const spread = (rank: number): number => start + Math.floor(((rank + 0.5) / (labels.length + 1)) * 2 ** bits)
      const moves = labels.map((from, rank) => ({ from, to: spread(from > below ? rank + 1 : rank) }))
      // In this order no record passes, or lands on, one that has yet to move.
      const down = moves.filter(({ from, to }) => to < from)
      const up = moves.filter(({ from, to }) => to > from).reverse()
      const tail = new Bytes()
      for (const { from, to } of [...down, ...up]) {
        yield* perform(() => records.get(txn, this.keyOf(from), true, tail))
        yield* perform(() => records.delete(txn, this.keyOf(from)))
        yield* perform(() => records.put(txn, this.keyOf(to), tail))
        yield
      }
      return spread(labels.indexOf(below) + 1)
    }
  }

  private *labelsIn(low: number, high: number): Steps<number[]> {
    const labels = []
    for (const span = new Span(this.keyOf(low), this.keyOf(high), false); !span.isDone; yield) {
      yield* this.records.skim(this.reading, span, this.batch, MAX_BATCH_RECORDS)
      for (let index = 0; index < this.batch.count; index++) labels.push(this.labelAt(index))
    }
    return labels
  }

  private labelAt(index: number): number {
    return this.batch.bytes.buffer.readUIntBE(this.batch.offsets[2 * index + 1] - LABEL_BYTES, LABEL_BYTES)
  }

  private keyOf(label: number): Bytes {
    if (label === LABELS) return successor(this.keyOf(label - 1))
    const key = new Bytes(this.head.length + LABEL_BYTES).assign(this.head)
    key.length = key.buffer.writeUIntBE(label, key.length, LABEL_BYTES)
    return key
  }
}

function labelBetween(below: number, above: number): number {
  const half = Math.floor((above - below) / 2)
  if (below >= 0 && above === LABELS) return below + Math.min(half, STRIDE)
  if (below < 0 && above < LABELS) return above - Math.min(half, STRIDE)
  return below + half
}
