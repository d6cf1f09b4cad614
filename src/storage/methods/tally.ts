import type { Keyspace } from '../records/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span, type Reading } from '../records/span.js'
import { Bytes } from '../../common/bytes.js'
import { REFUSED } from '../../regions/lock/lock-table.js'
import { tryLock } from '../../regions/lock/try-lock.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import type { Txn } from '../../regions/txn/txn.js'
import { CountsPrefix } from './rank-layout.js'

/** A share's key is the prefix and its number. Its value is two doubles. */
const KEY_BYTES = 5
const enum ShareField {
  Count = 0,
  Highest = 8,
  Size = 16,
}

/** The first few shares are tried in order, so that few come into being. After them a transaction goes by its slot. */
const COMMON_SHARES = 16

const key = new Bytes()
const value = new Bytes()

export const isTallyKey = (name: Buffer): boolean => name.length === KEY_BYTES && name[0] === CountsPrefix.Tally

/**
 * How many records a recno database has, and its highest number. Both are spread over shares, and a writer changes
 * whichever one it can lock at once, so that writers of different records never wait for each other here.
 */
export class Tally {
  private readonly counts: Keyspace

  constructor(counts: Keyspace) {
    this.counts = counts
  }

  *read(reading: Reading): Steps<{ count: number; highest: number }> {
    const [low, high] = [0, 1].map((step) => new Bytes().appendByte(CountsPrefix.Tally + step))
    const batch = new Batch()
    const total = { count: 0, highest: 0 }
    for (const span = new Span(low, high, false); !span.isDone;) {
      yield* this.counts.skim(reading, span, batch, MAX_BATCH_RECORDS)
      for (let index = 0; index < batch.count; index++) {
        const at = batch.offsets[2 * index + 1]
        total.count += batch.bytes.view.getFloat64(at + ShareField.Count, true)
        total.highest = Math.max(total.highest, batch.bytes.view.getFloat64(at + ShareField.Highest, true))
      }
    }
    return total
  }

  /** Counts records that have come or gone, and a number that is now in use. */
  add(txn: Txn, count: number, number: number): Steps<boolean> {
    return perform(() => {
      this.lockShare(txn)
      const isThere = this.counts.read(this.counts.storage.transactions.everything, txn, key, value)
      const { view } = value
      const old = (field: ShareField): number => (isThere ? view.getFloat64(field, true) : 0)
      view.setFloat64(ShareField.Count, old(ShareField.Count) + count, true)
      view.setFloat64(ShareField.Highest, Math.max(old(ShareField.Highest), number), true)
      value.length = ShareField.Size
      return this.counts.put(txn, key, value)
    })
  }

  private lockShare(txn: Txn): void {
    const { storage, fileId } = this.counts
    key.buffer[0] = CountsPrefix.Tally
    key.length = KEY_BYTES
    for (let tries = 0; ; tries++) {
      key.view.setUint32(1, tries < COMMON_SHARES ? tries : tries + txn.slot)
      if (tryLock(storage.locks, txn, fileId, key) !== REFUSED) return
    }
  }
}
