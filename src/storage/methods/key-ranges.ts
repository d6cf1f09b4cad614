import type { Bytes } from '../../common/bytes.js'
import type { Outcome, Steps } from '../../runtime/memory/wait.js'
import type { Keyspace } from '../records/keyspace.js'
import { Span, successor, type Batch, type Bounds, type Reading } from '../records/span.js'
import type { RangeReader } from './access-method.js'

/** Of two bounds on one side, the tighter holds. `past` makes the least record key after all with a key prefix. */
export function spanBetween({ gt, gte, lt, lte, reverse }: Bounds, past = successor): Span {
  const [above, below] = [gt && past(gt), lte && past(lte)]
  const low = gte && (!above || gte.compare(above) > 0) ? gte.clone() : above
  const high = lt && (!below || lt.compare(below) < 0) ? lt.clone() : below
  return new Span(low, high, reverse)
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
