// Making a buffer and its view costs about as much as a lookup, and a write needs one for each entry.
import { Bytes } from '../../common/bytes.js'

const MAX_SPARES = 32
const MAX_SPARE_BYTES = 16 * 1024

const spares: Bytes[] = []

/** An empty one. Giving it back is optional. */
export const takeBytes = (): Bytes => spares.pop() ?? new Bytes()

export function giveBytes(bytes: Bytes): void {
  bytes.length = 0
  if (spares.length < MAX_SPARES && bytes.buffer.length <= MAX_SPARE_BYTES) spares.push(bytes)
}
