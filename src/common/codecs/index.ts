import type { KeyEncoding, ValueEncoding } from '../../api/types/index.js'
import type { Codec } from './codec.js'
import { jsonCodec } from './json.js'
import { readValue } from './msgpack-reader.js'
import { writeValue } from './msgpack-writer.js'
import { readKey } from './ordered-reader.js'
import { writeElement } from './ordered-writer.js'
import { binaryCodec, utf8Codec } from './raw.js'
import { explain } from './refusal.js'

export type { Codec } from './codec.js'
export { describeKey } from './describe-key.js'

const orderedCodec: Codec = {
  encode(key, out) {
    const start = out.length
    try {
      writeElement(key, out, 0)
    } catch (error) {
      out.length = start
      throw explain(
        error,
        "the 'ordered' key encoding",
        'Use a string, number, bigint, boolean, Date, Uint8Array or an array of these',
      )
    }
  },
  decode: readKey,
}

const msgpackCodec: Codec = {
  encode(value, out) {
    const start = out.length
    try {
      writeValue(value, out)
    } catch (error) {
      out.length = start
      throw explain(error, "the 'msgpack' value encoding", 'Convert it to plain data first')
    }
  },
  decode: readValue,
}

export const keyCodecs: Record<KeyEncoding, Codec> = {
  ordered: orderedCodec,
  utf8: utf8Codec('key'),
  binary: binaryCodec('key'),
}

export const valueCodecs: Record<ValueEncoding, Codec> = {
  msgpack: msgpackCodec,
  json: jsonCodec,
  utf8: utf8Codec('value'),
  binary: binaryCodec('value'),
}
