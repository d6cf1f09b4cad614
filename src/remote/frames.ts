/**
 * What a session's two sides write on a byte stream. Numbers are 32 bits, little end first.
 *
 *     frame     the length of the message, the length of the parts, the message, the parts
 *     message   a list of items, as `message.ts` says
 *     part      a length and that many stored bytes, or `NO_PART` alone
 *
 * Keys and values travel as parts, so that a message stays small and cannot decode into much more than its size.
 */
import { Bytes, viewOf } from '../common/bytes.js'
import { invalid, type ClowderError } from '../common/errors.js'
import { appendItem, malformed, readMessage } from './message.js'

export { malformed }

const HEADER_BYTES = 8
const LENGTH_BYTES = 4
const NO_PART = 0xffffffff
/** A larger buffer goes to the stream as it is, and a new one takes its place. */
const MAX_COPIED_BYTES = 64 * 1024

export interface FrameLimits {
  readonly messageBytes: number
  readonly partBytes: number
  readonly parts: number
}

export type Part = Bytes | Uint8Array | undefined
export type Parts = ReadonlyArray<Buffer | undefined>

export interface Frame {
  readonly message: unknown[]
  /** Views of what was received, which nothing overwrites. */
  readonly parts: Parts
  readonly bytes: number
}

export const NO_PARTS: Parts = []

const tooLarge = (count: number, what: string, limit: number): ClowderError =>
  invalid(`a call between processes has ${count} ${what}, and the limit is ${limit}. Divide it into several.`)

function checkSizes(messageBytes: number, partBytes: number, limits: FrameLimits): void {
  if (messageBytes > limits.messageBytes) throw tooLarge(messageBytes, 'bytes of arguments', limits.messageBytes)
  if (partBytes > limits.partBytes) throw tooLarge(partBytes, 'bytes of keys and values', limits.partBytes)
}

/** Replaces the content of `out` with a part. */
export function copyPart(part: Uint8Array, out: Bytes): Bytes {
  out.length = 0
  out.reserve(part.length)
  out.buffer.set(part)
  out.length = part.length
  return out
}

/** Collects frames, so that many go out in one write. */
export class FrameWriter {
  /** Since the last `take`. */
  frames = 0
  private readonly out = new Bytes(1024)
  private readonly limits: FrameLimits

  constructor(limits: FrameLimits) {
    this.limits = limits
  }

  get bytes(): number {
    return this.out.length
  }

  /** If it throws, it has added nothing. */
  add(message: readonly unknown[], parts: readonly Part[] = NO_PARTS): void {
    const { out, limits } = this
    const start = out.length
    try {
      out.reserve(HEADER_BYTES)
      out.length += HEADER_BYTES
      for (let index = 0; index < message.length; index++) appendItem(message[index], out)
      const messageBytes = out.length - start - HEADER_BYTES
      let partBytes = 0
      for (let index = 0; index < parts.length; index++) partBytes += LENGTH_BYTES + (parts[index]?.length ?? 0)
      checkSizes(messageBytes, partBytes, limits)
      if (parts.length > limits.parts) throw tooLarge(parts.length, 'keys and values', limits.parts)
      out.reserve(partBytes)
      for (let index = 0; index < parts.length; index++) this.addPart(parts[index])
      out.view.setUint32(start, messageBytes, true)
      out.view.setUint32(start + LENGTH_BYTES, partBytes, true)
      this.frames++
    } catch (error) {
      out.length = start
      throw error
    }
  }

  /** The result has its memory to itself, so it can be handed to another thread. */
  take(): Uint8Array<ArrayBuffer> {
    const { out } = this
    const { length } = out
    const bytes =
      out.buffer.length > MAX_COPIED_BYTES ? out.detach(0).subarray(0, length) : new Uint8Array(out.content())
    out.length = this.frames = 0
    return bytes as Uint8Array<ArrayBuffer>
  }

  private addPart(part: Part): void {
    const { out } = this
    out.view.setUint32(out.length, part ? part.length : NO_PART, true)
    out.length += LENGTH_BYTES
    if (part instanceof Bytes) return void out.append(part.view, 0, part.length)
    if (!part) return
    out.buffer.set(part, out.length)
    out.length += part.length
  }
}

/** Cuts a stream into frames. It holds no more than it has been sent, whatever length a frame claims. */
export class FrameReader {
  /** Received, and not yet given out. */
  heldBytes = 0
  private readonly limits: FrameLimits
  private chunk: Buffer = Buffer.alloc(0)
  private view = viewOf(this.chunk)
  private offset = 0
  private later: Uint8Array[] = []

  constructor(limits: FrameLimits) {
    this.limits = limits
  }

  push(bytes: Uint8Array): void {
    this.later.push(bytes)
    this.heldBytes += bytes.length
  }

  /** Undefined until a whole frame has come. It throws EINVAL if the stream is not made of frames. */
  next(): Frame | undefined {
    if (!this.gather(HEADER_BYTES)) return undefined
    const messageBytes = this.view.getUint32(this.offset, true)
    const partBytes = this.view.getUint32(this.offset + LENGTH_BYTES, true)
    checkSizes(messageBytes, partBytes, this.limits)
    const bytes = HEADER_BYTES + messageBytes + partBytes
    if (!this.gather(bytes)) return undefined
    const { chunk } = this
    const start = this.offset + HEADER_BYTES
    this.offset += bytes
    this.heldBytes -= bytes
    const message = readMessage(chunk, this.view, start, start + messageBytes)
    const parts = partBytes === 0 ? NO_PARTS : this.partsOf(chunk, start + messageBytes, this.offset)
    // The frame may have been huge.
    if (this.offset === chunk.length && bytes > MAX_COPIED_BYTES) this.use(Buffer.alloc(0))
    return { message, parts, bytes }
  }

  /** Whether that many bytes have come. If so, they now lie together in `chunk`. */
  private gather(bytes: number): boolean {
    if (this.heldBytes < bytes) return false
    const left = this.chunk.length - this.offset
    if (left >= bytes) return true
    const [first] = this.later
    if (left > 0 || this.later.length > 1) this.use(Buffer.concat([this.chunk.subarray(this.offset), ...this.later]))
    else this.use(Buffer.isBuffer(first) ? first : Buffer.from(first.buffer, first.byteOffset, first.length))
    this.later = []
    return true
  }

  private use(chunk: Buffer): void {
    this.chunk = chunk
    this.view = viewOf(chunk)
    this.offset = 0
  }

  private partsOf(chunk: Buffer, start: number, end: number): Parts {
    const parts = []
    for (let at = start; at < end;) {
      if (at + LENGTH_BYTES > end || parts.length === this.limits.parts) throw malformed('it has too many parts')
      const length = this.view.getUint32(at, true)
      at += LENGTH_BYTES
      if (length !== NO_PART && at + length > end) throw malformed('a part is longer than its frame')
      parts.push(length === NO_PART ? undefined : chunk.subarray(at, (at += length)))
    }
    return parts
  }
}
