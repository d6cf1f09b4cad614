import type { Bytes } from '../bytes.js'

/** Turns keys or values into bytes and back, exactly. */
export interface Codec {
  /** Appends to `out`. Throws EINVAL for what would not come back unchanged. */
  encode(value: unknown, out: Bytes): void
  /** The result shares no memory with `source`, which is reused. */
  decode(source: Buffer, start: number, end: number): unknown
  /** Set if decoding is no more than reading UTF-8. */
  readonly isText?: true
}
