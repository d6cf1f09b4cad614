import type { Call } from '../records/call.js'
import { Batch, Span, type Reading } from '../records/span.js'
import type { Bytes } from '../../common/bytes.js'
import { invalid } from '../../common/errors.js'
import { perform, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import type { AccessMethod, MethodCursor } from './access-method.js'

/**
 * A cursor keeps only its place, which is usually its key. So it follows its record through splits, and stays where a
 * deleted one was.
 */
export abstract class CursorMoves<Kind extends AccessMethod> implements MethodCursor {
  protected readonly kind: Kind
  protected readonly batch = new Batch()
  place: Bytes | undefined = undefined

  constructor(kind: Kind) {
    this.kind = kind
  }

  first(call: Call): Steps<boolean> {
    return this.moveInto(call, new Span(undefined, undefined, false))
  }

  last(call: Call): Steps<boolean> {
    return this.moveInto(call, new Span(undefined, undefined, true))
  }

  next(call: Call): Steps<boolean> {
    return this.moveInto(call, new Span(undefined, undefined, false), this.place)
  }

  prev(call: Call): Steps<boolean> {
    return this.moveInto(call, new Span(undefined, undefined, true), this.place)
  }

  nextKey(call: Call): Steps<boolean> {
    return this.next(call)
  }

  prevKey(call: Call): Steps<boolean> {
    return this.prev(call)
  }

  seek(call: Call): Steps<boolean> {
    return this.read(call, (reading) => this.seekFrom(call, reading))
  }

  *find(call: Call, wanted: Bytes | undefined): Steps<boolean> {
    const found = (yield* perform(() => this.kind.get(call))) && (!wanted || wanted.compare(call.value) === 0)
    if (found) this.place = call.key.clone()
    return found
  }

  current(call: Call): Steps<boolean> {
    call.key.assign(this.placed())
    return perform(() => this.kind.get(call))
  }

  nextDuplicate(_call: Call): Steps<boolean> {
    this.placed()
    return perform(() => false)
  }

  *count(call: Call): Steps<number> {
    return Number(yield* this.current(call))
  }

  abstract update(call: Call): Outcome<boolean>

  abstract delete(call: Call): Outcome<boolean>

  protected placed(): Bytes {
    if (!this.place) throw invalid('the cursor has no position yet. Move it to a record first.')
    return this.place
  }

  /** Runs the reads of one move. */
  protected read<T>(call: Call, work: (reading: Reading) => Steps<T>): Steps<T> {
    return work(this.kind.file.records.readingOf(call.txn, call.forUpdate))
  }

  /** To the span's first record, or its first after a place. */
  protected moveInto(call: Call, span: Span, after?: Bytes): Steps<boolean> {
    return this.read(call, (reading) => this.move(call, reading, span, after))
  }

  /** Moves the cursor to one of the batch's records, if the batch has that many. */
  protected standOn(call: Call, index: number): boolean {
    const { batch } = this
    if (index >= batch.count) return false
    this.place = this.kind.ranges.placeOf(batch, index)
    batch.copyOut(index, call.key, call.value)
    return true
  }

  private *seekFrom(call: Call, reading: Reading): Steps<boolean> {
    const span = yield* perform(() => this.kind.ranges.spanOf(reading, { gte: call.key, reverse: false }))
    return yield* this.move(call, reading, span, undefined)
  }

  private *move(call: Call, reading: Reading, span: Span, after: Bytes | undefined): Steps<boolean> {
    if (after) yield* perform(() => this.kind.ranges.moveBeyond(reading, span, after))
    yield* this.kind.ranges.fill(reading, span, this.batch, 1)
    return this.standOn(call, 0)
  }
}
