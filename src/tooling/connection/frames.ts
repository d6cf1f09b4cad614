/**
 * What a tool and the owner of an environment say on the owner's socket. The tool writes the line `{"tool":VERSION}`
 * and waits for `Accepted` and `Ready`. After that line everything is a frame: a type byte, a 32-bit length and that many bytes.
 *
 * 1. Calls take turns. Each ends with `Done` or `Failed`.
 * 2. Input comes only when it is asked for. So the owner never stops reading, and sees at once that a tool has gone.
 * 3. Closing the connection cancels the call.
 */
import { codeOf, errorToData, invalid, type ClowderError } from '../../common/errors.js'

export const TOOL_PROTOCOL_VERSION = 1
export const MAX_PAYLOAD_BYTES = 1024 * 1024
const HEADER_BYTES = 5

export const enum FrameType {
  /** From the tool. JSON: the operation's `name` and `args`. */
  Call = 1,
  /** From the tool. Empty at the end of the input. */
  Input,
  /** The rest are from the owner. A byte: 1 if the owner is itself a tool, else 0. */
  Ready,
  WantInput,
  Output,
  /** Text. */
  Progress,
  /** A part of the result, which is in the 'msgpack' encoding. */
  Result,
  Done,
  /** JSON: an error's `code` and `detail`. */
  Failed,
  /**
   * The first, from the supervisor. `Ready` follows when the tool's thread has started, which a busy machine delays.
   */
  Accepted,
}

export interface Frame {
  type: FrameType
  payload: Buffer
}

export function encodeFrame(type: FrameType, payload: Uint8Array | string = ''): Buffer {
  const bytes = typeof payload === 'string' ? Buffer.from(payload) : payload
  if (bytes.length > MAX_PAYLOAD_BYTES) throw tooLong(bytes.length)
  const frame = Buffer.allocUnsafeSlow(HEADER_BYTES + bytes.length)
  frame.writeUInt8(type, 0)
  frame.writeUInt32LE(bytes.length, 1)
  frame.set(bytes, HEADER_BYTES)
  return frame
}

/** An error with no code is the tool's own failure, not the environment's. */
export const failureFrame = (error: unknown): Buffer =>
  encodeFrame(FrameType.Failed, JSON.stringify({ ...errorToData(error), code: codeOf(error) ?? 'EIO' }))

/** Cuts bytes into payloads. No bytes give none. */
export function* payloadsOf(bytes: Buffer): Generator<Buffer> {
  for (let start = 0; start < bytes.length; start += MAX_PAYLOAD_BYTES) {
    yield bytes.subarray(start, start + MAX_PAYLOAD_BYTES)
  }
}

/** Ends with the stream, dropping a frame that was cut short. It holds no more than it has been sent. */
export async function* readFrames(stream: AsyncIterable<Buffer>): AsyncGenerator<Frame, void> {
  let held: Buffer[] = []
  let heldBytes = 0
  let neededBytes = HEADER_BYTES
  for await (const chunk of stream) {
    held.push(chunk)
    if ((heldBytes += chunk.length) < neededBytes) continue
    let rest = held.length === 1 ? chunk : Buffer.concat(held)
    while (rest.length >= (neededBytes = frameBytes(rest))) {
      yield { type: rest[0], payload: rest.subarray(HEADER_BYTES, neededBytes) }
      rest = rest.subarray(neededBytes)
    }
    held = [rest]
    heldBytes = rest.length
  }
}

/** As far as the bytes tell. */
function frameBytes(start: Buffer): number {
  if (start.length < HEADER_BYTES) return HEADER_BYTES
  const length = start.readUInt32LE(1)
  if (length > MAX_PAYLOAD_BYTES) throw tooLong(length)
  return HEADER_BYTES + length
}

const tooLong = (bytes: number): ClowderError =>
  invalid(`a tool's message has ${bytes} bytes, and the limit is ${MAX_PAYLOAD_BYTES}`)

export const unexpectedFrame = ({ type }: Frame): ClowderError =>
  invalid(`a message of type ${type} is out of place on the tools' socket`)
