import { MAX_BATCH_RECORDS, type Batch, type Reading } from '../records/span.js'
import { Rule } from '../records/tree-writer.js'
import { Bytes, compareBytes } from '../../common/bytes.js'
import { LogLimit } from '../../regions/log/record-layout.js'
import { perform, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import type { Txn } from '../../regions/txn/txn.js'
import { Duplicates } from './duplicates.js'
import { KeyRanges } from './key-ranges.js'
import { pastPacked } from './packed-key.js'

const recordKey = new Bytes()

/**
 * Values in the order put. The suffix is the log's end at that time, which only rises under the key's lock: so an add
 * reads nothing, and never takes the place of a deleted value that a cursor stands on.
 */
export class UnsortedDuplicates extends Duplicates {
  override readonly ranges = new KeyRanges(this.records, pastPacked)

  override recordKeyOf(_reading: Reading, place: Bytes): Bytes {
    return place
  }

  override *findValue(reading: Reading, keyPrefix: Bytes, wanted: Bytes, batch: Batch): Steps<number> {
    const { bytes, offsets } = batch
    for (const span = this.valuesOf(keyPrefix); !span.isDone; yield) {
      yield* this.fillWithinKey(reading, span, batch, MAX_BATCH_RECORDS)
      for (let index = 0; index < batch.count; index++) {
        const start = offsets[2 * index + 1]
        if (compareBytes(bytes.view, start, offsets[2 * index + 2] - start, wanted.view, 0, wanted.length) === 0)
          return index
      }
    }
    return -1
  }

  override replace(txn: Txn, place: Bytes, value: Bytes): Steps<boolean> {
    return perform(() => this.records.put(txn, place, value, Rule.IfPresent))
  }

  protected override add(txn: Txn, keyPrefix: Bytes, value: Bytes): Outcome<boolean> {
    appendOrdered(recordKey.assign(keyPrefix), this.file.storage.log.end / LogLimit.Alignment)
    return this.records.put(txn, recordKey, value)
  }
}

/** A length, then that many big-endian bytes, so that greater numbers sort later. */
function appendOrdered(out: Bytes, number: number): void {
  let length = 1
  while (number >= 256 ** length) length++
  out.appendByte(length)
  while (length > 0) out.appendByte(Math.floor(number / 256 ** --length) % 256)
}
