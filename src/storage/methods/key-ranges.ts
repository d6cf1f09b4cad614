import type { Bytes } from '../../common/bytes.js'
import type { Outcome, Steps } from '../../runtime/memory/wait.js'
import type { Keyspace } from '../records/keyspace.js'
import { Span, successor, type Batch, type Bounds, type Reading } from '../records/span.js'
import type { RangeReader } from './access-method.js'

/** Of two bounds on one side, the tighter holds. `past` gives the least record key after all with a key prefix. */
export function spanBetween({ gt, gte, lt, lte, reverse }: Bounds, past = successor): Span {
  const lows = [gt && past(gt), gte].filter((key) => key !== undefined).sort((a, b) => b.compare(a))
  const highs = [lt, lte && past(lte)].filter((key) => key !== undefined).sort((a, b) => a.compare(b))
  return new Span(lows[0]?.clone(), highs[0]?.clone(), reverse)
}

/** Reads records as they are stored. A record's place is its key. */
export class KeyRanges implements RangeReader {
  protected readonly records: Keyspace
  private readonly past: (keyPrefix: Bytes) => Bytes

  constructor(records: Keyspace, past = successor) {
    this.records = records
    this.past = past
  }

  spanOf(_reading: Reading, bounds: Bounds): Outcome<Span> {
    return spanBetween(bounds, this.past)
  }

  fill(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    return this.records.fill(reading, span, batch, max)
  }

  placeOf(batch: Batch, index: number): Bytes {
    return batch.key(index)
  }

  moveBeyond(_reading: Reading, span: Span, place: Bytes): Outcome<void> {
    return span.moveBeyond(place)
  }
}
