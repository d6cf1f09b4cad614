import { AsciiRun } from '../common/codecs/ascii-run.js'
import type { Codec } from '../common/codecs/codec.js'
import { takeBinary } from '../common/codecs/hand-over.js'
import type { Batch } from '../storage/records/span.js'
import { NoRecord, type BackendScan } from './backend.js'
import type { Entry } from './types/index.js'

export type Result<T> = IteratorResult<T, undefined>

/** For fewer records, checking a batch costs more than reading its texts together saves. */
const MIN_ASCII_RUN = 8

/** Decodes the records of a backend's scan. */
export abstract class RangeScan<T> {
  readonly backend: BackendScan
  protected readonly batch: Batch
  private readonly ascii: AsciiRun
  private readonly hasTextValues: boolean
  private isAscii = false

  constructor(backend: BackendScan, hasTextValues = false) {
    this.backend = backend
    this.batch = backend.batch
    this.ascii = new AsciiRun(this.batch.bytes)
    this.hasTextValues = hasTextValues
  }

  /** The next result, or undefined if the backend needs a refill first. */
  take(isJustRefilled = false): Result<T> | undefined {
    if (isJustRefilled) this.isAscii = this.hasTextValues && this.batch.count >= MIN_ASCII_RUN && this.ascii.open()
    const index = this.backend.take(isJustRefilled)
    if (index < 0) return index === NoRecord.End ? this.end() : undefined
    return { done: false, value: this.itemAt(index) }
  }

  end(): Result<T> {
    this.backend.close()
    return { done: true, value: undefined }
  }

  /** What the caller gets for a record of the batch. */
  protected abstract itemAt(index: number): T

  /** Record `n`'s key is part `2n`, and its value is part `2n + 1`. */
  protected decode(codec: Codec, part: number): unknown {
    const { bytes, offsets } = this.batch
    return this.isAscii && codec.isText
      ? this.ascii.read(offsets[part], offsets[part + 1])
      : codec.decode(bytes.buffer, offsets[part], offsets[part + 1], bytes.view)
  }
}

export class EntryScan extends RangeScan<Entry<unknown, unknown>> {
  private readonly keys: Codec
  private readonly values: Codec

  constructor(backend: BackendScan, keys: Codec, values: Codec) {
    super(backend, values.isText)
    this.keys = keys
    this.values = values
  }

  protected itemAt(index: number): Entry<unknown, unknown> {
    const { bytes, offsets } = this.batch
    const key = this.decode(this.keys, 2 * index)
    const large = takeBinary(this.values, bytes, offsets[2 * index + 1], offsets[2 * index + 2])
    return { key, value: large ?? this.decode(this.values, 2 * index + 1) }
  }
}

export class KeyScan extends RangeScan<unknown> {
  private readonly keys: Codec

  constructor(backend: BackendScan, keys: Codec) {
    super(backend)
    this.keys = keys
  }

  protected itemAt(index: number): unknown {
    return this.decode(this.keys, 2 * index)
  }
}
