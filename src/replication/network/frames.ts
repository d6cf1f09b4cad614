// A frame is a packet in one run of bytes: u32 length of rec, u8 length of control, control, rec.
import { invalid } from '../../common/errors.js'
import { MAX_BODY_BYTES } from '../protocol/messages.js'
import { MAX_CONTROL_BYTES, type Packet } from '../protocol/wire.js'

const CONTROL_LENGTH_AT = 4
const HEADER_BYTES = 5

export function encodeFrame({ control, rec }: Packet): Buffer {
  const frame = Buffer.allocUnsafe(HEADER_BYTES + control.length + rec.length)
  frame.writeUInt32LE(rec.length, 0)
  frame[CONTROL_LENGTH_AT] = control.length
  frame.set(control, HEADER_BYTES)
  frame.set(rec, HEADER_BYTES + control.length)
  return frame
}

/** Finds the packets in a stream. It holds only bytes that have arrived, whatever a header claims. */
export class FrameReader {
  private parts: Buffer[] = []
  private heldBytes = 0
  private wantedBytes = HEADER_BYTES

  /** EINVAL for an oversized frame, after which the stream is useless. */
  push(bytes: Buffer): Packet[] {
    this.parts.push(bytes)
    this.heldBytes += bytes.length
    if (this.heldBytes < this.wantedBytes) return []
    let rest = this.parts.length === 1 ? bytes : Buffer.concat(this.parts)
    const packets: Packet[] = []
    while (rest.length >= (this.wantedBytes = frameBytes(rest))) {
      const recAt = HEADER_BYTES + rest[CONTROL_LENGTH_AT]
      packets.push({ control: rest.subarray(HEADER_BYTES, recAt), rec: rest.subarray(recAt, this.wantedBytes) })
      rest = rest.subarray(this.wantedBytes)
    }
    this.parts = rest.length > 0 ? [rest] : []
    this.heldBytes = rest.length
    return packets
  }
}

/** The length of the frame that starts `bytes`, as far as they tell. */
function frameBytes(bytes: Buffer): number {
  if (bytes.length < HEADER_BYTES) return HEADER_BYTES
  const recBytes = bytes.readUInt32LE(0)
  const controlBytes = bytes[CONTROL_LENGTH_AT]
  if (recBytes > MAX_BODY_BYTES || controlBytes > MAX_CONTROL_BYTES) {
    throw invalid(`a replication frame of ${recBytes + controlBytes} bytes is larger than any message`)
  }
  return HEADER_BYTES + controlBytes + recBytes
}
