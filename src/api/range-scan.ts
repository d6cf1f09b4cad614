import type { Bytes } from '../common/bytes.js'
import { AsciiRun } from '../common/codecs/ascii-run.js'
import type { Codec } from '../common/codecs/codec.js'
import type { Batch } from '../storage/records/span.js'
import { NoRecord, type BackendScan } from './backend.js'
import type { OpenDatabase } from './open-database.js'
import type { Entry, RangeOptions } from './types/index.js'

export type Result = IteratorResult<Entry<unknown, unknown>, undefined>

/** For fewer records, checking a batch costs more than reading its texts together saves. */
const MIN_ASCII_RUN = 8

/** Decodes the records of a backend's scan. */
export class RangeScan {
  readonly backend: BackendScan
  private readonly batch: Batch
  private readonly keys: Codec
  private readonly values: Codec
  private readonly ascii: AsciiRun
  private isAscii = false

  constructor(database: OpenDatabase, options: RangeOptions<unknown>) {
    const { codec } = database
    const encode = (key: unknown): Bytes | undefined => (key === undefined ? undefined : codec.encodeBound(key))
    const { gt, gte, lt, lte, reverse = false, limit = Infinity, forUpdate = false } = options
    const txn = database.transactionOf(options)
    const bounds = { gt: encode(gt), gte: encode(gte), lt: encode(lt), lte: encode(lte), reverse }
    this.backend = database.backend.scan(txn, { bounds, limit, forUpdate })
    this.batch = this.backend.batch
    this.keys = codec.keys
    this.values = codec.values
    this.ascii = new AsciiRun(this.batch.bytes)
  }

  /** The next result, or undefined if the backend needs a refill first. */
  take(isJustRefilled = false): Result | undefined {
    const { batch } = this
    if (isJustRefilled) this.isAscii = batch.count >= MIN_ASCII_RUN && this.values.isText === true && this.ascii.open()
    const index = this.backend.take(isJustRefilled)
    if (index < 0) return index === NoRecord.End ? this.end() : undefined
    const { offsets } = batch
    const part = 2 * index
    const key = this.decode(this.keys, offsets[part], offsets[part + 1])
    return { done: false, value: { key, value: this.decode(this.values, offsets[part + 1], offsets[part + 2]) } }
  }

  end(): Result {
    this.backend.close()
    return { done: true, value: undefined }
  }

  private decode(codec: Codec, start: number, end: number): unknown {
    return this.isAscii && codec.isText
      ? this.ascii.read(start, end)
      : codec.decode(this.batch.bytes.buffer, start, end)
  }
}
