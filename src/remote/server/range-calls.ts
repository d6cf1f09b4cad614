// Ranges, and values that are read or written a chunk at a time.
import {
  NoRecord,
  type BackendRanges,
  type BackendScan,
  type BackendValueReader,
  type BackendValueWriter,
  type Finish,
  type ScanRequest,
} from '../../api/backend.js'
import { checkIndexable } from '../../api/index-schema.js'
import type { ActiveTxn } from '../../api/local/active-txn.js'
import { MAX_VALUE_BYTES } from '../../api/record-codec.js'
import { checkStreamable } from '../../api/streams.js'
import { Bytes } from '../../common/bytes.js'
import { checkIndexName } from '../../common/options/index-definition.js'
import { Call } from '../../storage/records/call.js'
import { Batch } from '../../storage/records/span.js'
import { copyPart, malformed } from '../frames.js'
import type { Request } from './connection.js'
import { checkExpiry, newCall, runWrite } from './database-calls.js'
import type { ServedObject, UsedDatabase } from './objects.js'
import type { Calls } from './session.js'

/** An answer to a scan ends with the record that passes this. */
const CHUNK_BYTES = 128 * 1024
const FIRST_CHUNK_RECORDS = 64
const MAX_CHUNK_RECORDS = 2048

type RangeArguments = [index: string | undefined, reverse: boolean, limit: number, forUpdate: boolean]

function rangeOf(
  database: UsedDatabase,
  { parts }: Request,
  [index, reverse, limit, forUpdate]: RangeArguments,
  keysOnly: boolean,
): [BackendRanges, ScanRequest] {
  const isOfIndex = index !== undefined
  const [gt, gte, lt, lte] = [0, 1, 2, 3].map((at) => parts[at] && database.checkBound(parts[at], isOfIndex))
  const place = parts[4]
  const after = place && (isOfIndex ? database.checkBound(place, true) : database.checkPlace(Bytes.from(place)))
  if (limit !== Infinity && !Number.isInteger(limit)) throw malformed('a limit is no whole number')
  if (isOfIndex) checkIndexable(database.descriptor)
  const ranges = isOfIndex ? database.local.index(checkIndexName(index)) : database.local
  return [ranges, { bounds: { gt, gte, lt, lte, reverse }, limit, forUpdate, keysOnly, after }]
}

/** Sends a scan's records a chunk at a time. */
class ServedScan implements ServedObject {
  readonly txn: number
  private readonly scan: BackendScan
  private readonly request: ScanRequest
  private taken = 0
  /** Records that the client has been sent, and that the scan has not given yet. */
  private lent = 0
  private isBusy = false

  constructor(scan: BackendScan, request: ScanRequest, txn: number) {
    this.scan = scan
    this.request = request
    this.txn = txn
  }

  /**
   * A transaction's scan reads no further ahead than it would for a caller of its own, and goes back if the transaction
   * writes. So its records are only lent, and the next request says how many were `used`. Any other scan moves on.
   */
  async send(request: Request, used: number, wantsAll: boolean): Promise<void> {
    const { scan } = this
    if (this.isBusy || used > this.lent) throw malformed('a scan is out of step')
    this.isBusy = true
    try {
      for (let count = 0; count < used; count++) scan.take(true)
      this.taken += used
      this.lent = 0
      const chunk = new Batch()
      const most = wantsAll ? MAX_CHUNK_RECORDS : Math.min(FIRST_CHUNK_RECORDS + this.taken, MAX_CHUNK_RECORDS)
      let index = scan.take(false)
      let place: Bytes | undefined
      for (;;) {
        while (index === NoRecord.NeedsRefill) index = await scan.refill().then(() => scan.take(true))
        if (index === NoRecord.End) break
        this.copy(index, chunk)
        // A page asks for one record more than it gives, and its token is the place of the one before.
        if (++this.taken === this.request.limit - 1 && wantsAll) place = scan.lastPlace()
        if (this.txn !== 0 && !wantsAll) this.lend(index, chunk)
        if ((this.txn !== 0 && !wantsAll) || chunk.count >= most || chunk.bytes.length >= CHUNK_BYTES) break
        index = scan.take(false)
      }
      const isLast = index === NoRecord.End || this.taken >= this.request.limit
      if (isLast) scan.close()
      request.answer([chunk.offsets, isLast], [chunk.bytes, place])
    } finally {
      this.isBusy = false
    }
  }

  release(): void {
    this.scan.close()
  }

  private lend(given: number, chunk: Batch): void {
    this.lent = Math.min(this.scan.batch.count - given - 1, this.request.limit - this.taken)
    for (let count = 1; count <= this.lent; count++) this.copy(given + count, chunk)
  }

  private copy(index: number, chunk: Batch): void {
    const { bytes, offsets } = this.scan.batch
    const [start, middle, end] = [offsets[2 * index], offsets[2 * index + 1], offsets[2 * index + 2]]
    chunk.bytes.append(bytes.view, start, middle - start)
    chunk.endKey()
    if (!this.request.keysOnly) chunk.bytes.append(bytes.view, middle, end - middle)
    chunk.endRecord()
  }
}

class ServedReader implements ServedObject {
  readonly txn: number
  reader: BackendValueReader | undefined = undefined
  isReleased = false

  constructor(txn: number) {
    this.txn = txn
  }

  release(): void {
    this.isReleased = true
    this.reader?.close()
  }
}

class ServedWriter {
  readonly writer: BackendValueWriter
  readonly active: ActiveTxn
  readonly database: UsedDatabase
  readonly key: Bytes
  bytes = 0

  constructor(database: UsedDatabase, active: ActiveTxn, key: Buffer) {
    this.writer = database.local.valueWriter()
    this.active = active
    this.database = database
    this.key = database.takeKey(key, new Bytes(), true)
  }
}

export const RANGE_CALLS: Calls = {
  count(session, request, number, txn, ...range) {
    const database = session.database(number)
    const active = session.activeFor(request, txn)
    const [ranges, scanRequest] = rangeOf(database, request, range, true)
    return ranges.count(scanRequest).run(active, newCall(database, active, scanRequest.forUpdate))
  },

  deleteRange(session, request, number, txn, _index, reverse, limit, forUpdate, ...receipt) {
    const database = session.database(number)
    const active = session.activeFor(request, txn)
    const [, scanRequest] = rangeOf(database, request, [undefined, reverse, limit, forUpdate], true)
    const operationOf = (finish: Finish<number, void>) => database.local.deleteRangeThen(scanRequest, finish)
    return runWrite(session, request, { database, active, call: newCall(database, active), receipt, operationOf })
  },

  openScan(session, request, scan, number, txn, index, reverse, limit, forUpdate, keysOnly) {
    session.define(scan, () => {
      const range = rangeOf(session.database(number), request, [index, reverse, limit, forUpdate], keysOnly)
      return new ServedScan(range[0].scan(session.activeFor(request, txn), range[1]), range[1], txn)
    })
  },

  /** The answer is the records' offsets, and whether they are the last. Its parts are the records and a place. */
  scan(session, request, number, used, wantsAll) {
    const scan = session.find(number, ServedScan)
    if (!session.activeFor(request, scan.txn)) request.markPlainRead()
    return scan.send(request, used, wantsAll)
  },

  /** The answer is the value's length, if there is one. */
  async openValue(session, request, value, number, txn, forUpdate) {
    const database = session.database(number)
    const active = session.activeFor(request, txn)
    const call = newCall(database, active, forUpdate)
    checkStreamable(database.decoding, 'getStream')
    database.takeKey(request.part(0), call.key, false)
    session.checkRoom(value)
    const served = session.add(value, new ServedReader(txn))
    try {
      served.reader = await database.local.openValue(active, call)
      return served.reader?.length
    } finally {
      if (!served.reader) session.release(value)
      if (served.isReleased) served.release()
    }
  },

  async readValue(session, request, number, start, stop) {
    const { reader, txn } = session.find(number, ServedReader)
    if (!reader || start >= stop || stop > reader.length) throw malformed('the value has no such bytes')
    if (!session.activeFor(request, txn)) request.markPlainRead()
    request.answer(undefined, [await reader.read(start, stop)])
  },

  /** The first chunk makes the writer. The answer to the last is whether the record was stored. */
  writeValue(session, request, value, number, txn, isLast, noOverwrite, expiresAt) {
    const database = session.database(number)
    const active = session.activeFor(request, txn)
    if (!active) throw malformed('a value is written outside a transaction')
    if (!session.has(value)) {
      checkStreamable(database.decoding, 'putStream')
      session.checkRoom(value)
      session.add(value, new ServedWriter(database, active, request.part(0)))
    }
    const served = session.find(value, ServedWriter)
    const { writer } = served
    const chunk = request.part(1)
    const fits = isLast ? chunk.length <= writer.chunkBytes && served.bytes > 0 : chunk.length === writer.chunkBytes
    if (
      served.active !== active ||
      served.database !== database ||
      !fits ||
      served.bytes + chunk.length > MAX_VALUE_BYTES
    )
      throw malformed('a chunk does not fit its value')
    served.bytes += chunk.length
    const call = Object.assign(new Call(), { noOverwrite, expiresAt: checkExpiry(database, expiresAt) })
    call.key.assign(served.key)
    copyPart(chunk, call.value)
    if (!isLast) return writer.append(active, call)
    session.release(value)
    return writer.finish(active, call)
  },
}
