import { Bytes } from '../../common/bytes.js'

/** A whole number as a key: 8 bytes, big-endian. */
export const NUMBER_KEY_BYTES = 8

const WORD = 2 ** 32

export const readNumberKey = (view: DataView, at: number): number => view.getUint32(at) * WORD + view.getUint32(at + 4)

export function writeNumberKey(view: DataView, at: number, number: number): void {
  view.setUint32(at, Math.floor(number / WORD))
  view.setUint32(at + 4, number >>> 0)
}

export function numberKey(number: number, out = new Bytes(NUMBER_KEY_BYTES)): Bytes {
  writeNumberKey(out.view, 0, number)
  out.length = NUMBER_KEY_BYTES
  return out
}
