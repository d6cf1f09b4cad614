import { DatabaseHandle } from '../../api/database.js'
import type { RecordCodec } from '../../api/record-codec.js'
import type { Database } from '../../api/types/index.js'
import { Bytes } from '../../common/bytes.js'
import { valueCodecs } from '../../common/codecs/index.js'
import { spanBetween } from '../../storage/methods/key-ranges.js'
import type { Batch, Span } from '../../storage/records/span.js'

/** A key or a value as abstract-level hands it over. */
export type Encoded = string | Buffer
export type Format = 'utf8' | 'buffer'

export interface Range {
  gt?: Encoded
  gte?: Encoded
  lt?: Encoded
  lte?: Encoded
  reverse?: boolean
}

export const decode = (format: Format, source: Buffer, start: number, end: number): Encoded =>
  (format === 'utf8' ? valueCodecs.utf8 : valueCodecs.binary).decode(source, start, end) as Encoded

/** Reads a database through snapshots. A `View` stands for one, and means something only to the reader that took it. */
export abstract class Reader<View extends object = object> {
  readonly #codec: RecordCodec

  constructor(database: Database<Buffer, Buffer>) {
    this.#codec = DatabaseHandle.openDatabaseOf(database).codec
  }

  abstract takeSnapshot(): View
  abstract release(view: View): void
  abstract getSync(key: Encoded, format: Format, view: View | undefined): Encoded | undefined
  /** Undefined for each key that is missing, and what `convert` makes of the value for the others. */
  abstract lookUp<T>(
    keys: Encoded[],
    view: View | undefined,
    convert: (value: Bytes) => T,
  ): Promise<Array<T | undefined>>
  /** Up to `max` records from the start of the span, and what is left of the span. None means that it is done. */
  abstract scan(span: Span, view: View, max: number): Promise<{ batch: Batch; rest: Span }>

  keyOf(key: Encoded, out = new Bytes()): Bytes {
    return this.#codec.encodeKey(typeof key === 'string' ? Buffer.from(key) : key, out)
  }

  /** In Level an inclusive bound overrules the exclusive one on its side. */
  spanOf({ gt, gte, lt, lte, reverse }: Range): Span {
    const bound = (key: Encoded | undefined): Bytes | undefined => (key === undefined ? undefined : this.keyOf(key))
    return spanBetween({
      ...(gte === undefined ? { gt: bound(gt) } : { gte: bound(gte) }),
      ...(lte === undefined ? { lt: bound(lt) } : { lte: bound(lte) }),
      reverse: Boolean(reverse),
    })
  }
}
