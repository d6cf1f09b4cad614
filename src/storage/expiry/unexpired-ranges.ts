import { Bytes } from '../../common/bytes.js'
import type { Txn } from '../../regions/txn/txn.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import type { DatabaseFile } from '../methods/database-file.js'
import { KeyRanges } from '../methods/key-ranges.js'
import type { Batch, Reading, Span } from '../records/span.js'
import { hasPassed, momentOf, type ExpiryTimes } from './expiry-times.js'

const key = new Bytes()

/** Removes a record that a serializable transaction has found expired, with its index entries. */
export interface Expirer {
  expire(txn: Txn, key: Bytes): Steps<unknown>
}

/** Leaves out the records whose time has come. */
export class UnexpiredRanges extends KeyRanges {
  private readonly file: DatabaseFile
  private readonly times: ExpiryTimes
  private readonly expirer: Expirer

  constructor(file: DatabaseFile, times: ExpiryTimes, expirer: Expirer) {
    super(file.records)
    this.file = file
    this.times = times
    this.expirer = expirer
  }

  override fill(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    return this.file.steadily(reading, (steady) => this.fillUnexpired(steady, span, batch, max))
  }

  private *fillUnexpired(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    const { txn } = reading
    const moment = momentOf(reading)
    for (; ; yield) {
      yield* this.records.fill(reading, span, batch, max)
      const isLive: boolean[] = []
      yield* perform(() => {
        while (isLive.length < batch.count) {
          isLive.push(!hasPassed(this.times.timeOf(reading.visibility, batch.copyKey(isLive.length, key)), moment))
        }
      })
      if (isLive.includes(false)) {
        for (const [index, lives] of isLive.entries())
          if (!lives && txn?.locksReads) yield* this.expirer.expire(txn, batch.key(index))
        batch.keep(isLive)
      }
      if (batch.count > 0 || span.isDone) return
    }
  }
}
