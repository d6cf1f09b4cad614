import type { Bytes } from '../bytes.js'

/** Turns keys or values into bytes and back, exactly. */
export interface Codec {
  /** Appends to `out`. Throws EINVAL for what would not come back unchanged. */
  encode(value: unknown, out: Bytes): void
  /** The result shares no memory with `source`, which is reused. Passing the `view` of a `Bytes` saves making one. */
  decode(source: Buffer, start: number, end: number, view?: DataView): unknown
  /** Set if decoding is no more than reading UTF-8. */
  readonly isText?: true
}
