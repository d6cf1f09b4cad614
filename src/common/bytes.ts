/** Readable bytes past the capacity, so that a word may be read or written at any valid offset. */
export const SLACK_BYTES = 8

const DEFAULT_CAPACITY = 48

export const viewOf = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength)

/** A growable run of bytes, private to one thread. Hot paths reuse one instead of allocating. */
export class Bytes {
  buffer: Buffer
  view: DataView
  length = 0

  constructor(capacity = DEFAULT_CAPACITY) {
    this.buffer = Buffer.allocUnsafe(capacity + SLACK_BYTES)
    this.view = viewOf(this.buffer)
  }

  static from(source: Uint8Array): Bytes {
    const bytes = new Bytes(source.length)
    bytes.buffer.set(source)
    bytes.length = source.length
    return bytes
  }

  /** Makes room for `extra` bytes after `length`. It may replace `buffer` and `view`. */
  reserve(extra: number): void {
    if (this.length + extra + SLACK_BYTES > this.buffer.length) this.grow(this.length + extra)
  }

  append(source: DataView, start: number, length: number): this {
    this.reserve(length)
    copyBytes(source, start, this.view, this.length, length)
    this.length += length
    return this
  }

  appendByte(byte: number): this {
    this.reserve(1)
    this.buffer[this.length++] = byte
    return this
  }

  /** Replaces the `removed` bytes at `at`. */
  splice(at: number, removed: number, source: DataView, start: number, length: number): void {
    if (length !== removed) {
      this.reserve(length - removed)
      this.buffer.copyWithin(at + length, at + removed, this.length)
      this.length += length - removed
    }
    copyBytes(source, start, this.view, at, length)
  }

  assign(source: Bytes): this {
    this.length = 0
    return this.append(source.view, 0, source.length)
  }

  clone(): Bytes {
    return new Bytes(this.length).assign(this)
  }

  /** A view of the content, valid until the next change. */
  content(): Buffer {
    return this.buffer.subarray(0, this.length)
  }

  /** Gives the buffer away, and goes on in a new one with the first `kept` bytes. */
  detach(kept: number): Buffer {
    const { buffer } = this
    this.buffer = Buffer.allocUnsafe(kept + DEFAULT_CAPACITY + SLACK_BYTES)
    this.view = viewOf(this.buffer)
    this.length = buffer.copy(this.buffer, 0, 0, kept)
    return buffer
  }

  compare(other: Bytes): number {
    return compareBytes(this.view, 0, this.length, other.view, 0, other.length)
  }

  private grow(capacity: number): void {
    const larger = Buffer.allocUnsafe(Math.max(capacity + SLACK_BYTES, this.buffer.length * 2))
    this.buffer.copy(larger, 0, 0, this.length)
    this.buffer = larger
    this.view = viewOf(larger)
  }
}

/** Before Node 24, `copy` moves unaligned shared memory a byte at a time, and only `fill` uses the system's memcpy. */
const HAS_QUICK_COPY = parseInt(process.versions.node, 10) >= 24
/** From this length on, a call into Node is faster than a loop. */
const NATIVE_COPY_BYTES = HAS_QUICK_COPY ? 384 : 768

const buffers = new WeakMap<DataView, Buffer>()

function bufferOf(view: DataView): Buffer {
  let buffer = buffers.get(view)
  if (!buffer) buffers.set(view, (buffer = Buffer.from(view.buffer, view.byteOffset, view.byteLength)))
  return buffer
}

function copyNatively(source: DataView, from: number, target: DataView, to: number, length: number): void {
  if (HAS_QUICK_COPY) {
    if (bufferOf(source).copy(bufferOf(target), to, from, from + length) !== length)
      throw new RangeError('a copy runs past its buffer')
  } else {
    const run = new Uint8Array(source.buffer, source.byteOffset + from, length)
    Buffer.from(target.buffer, target.byteOffset + to, length).fill(run)
  }
}

/** The two runs may overlap only within one view, and with the target first. */
export function copyBytes(source: DataView, from: number, target: DataView, to: number, length: number): void {
  if (length >= NATIVE_COPY_BYTES && source !== target) return copyNatively(source, from, target, to, length)
  if (length < 4) {
    for (let done = 0; done < length; done++) target.setUint8(to + done, source.getUint8(from + done))
    return
  }
  // The last word may overlap the one before it, which saves a loop over single bytes.
  const last = length - 4
  const lastWord = source.getInt32(from + last, true)
  let done = 0
  for (; done + 12 <= last; done += 16) {
    target.setInt32(to + done, source.getInt32(from + done, true), true)
    target.setInt32(to + done + 4, source.getInt32(from + done + 4, true), true)
    target.setInt32(to + done + 8, source.getInt32(from + done + 8, true), true)
    target.setInt32(to + done + 12, source.getInt32(from + done + 12, true), true)
  }
  for (; done < last; done += 4) target.setInt32(to + done, source.getInt32(from + done, true), true)
  target.setInt32(to + last, lastWord, true)
}

export function commonPrefixLength(a: DataView, aStart: number, b: DataView, bStart: number, limit: number): number {
  let same = 0
  while (same + 4 <= limit && a.getInt32(aStart + same, true) === b.getInt32(bStart + same, true)) same += 4
  while (same < limit && a.getUint8(aStart + same) === b.getUint8(bStart + same)) same++
  return same
}

/** How many of the `limit` bytes before each end are the same. */
export function commonSuffixLength(a: DataView, aEnd: number, b: DataView, bEnd: number, limit: number): number {
  let same = 0
  while (same + 4 <= limit && a.getInt32(aEnd - same - 4, true) === b.getInt32(bEnd - same - 4, true)) same += 4
  while (same < limit && a.getUint8(aEnd - same - 1) === b.getUint8(bEnd - same - 1)) same++
  return same
}

/** Negative, zero or positive as `a` sorts before, with or after `b`. */
export function compareBytes(
  a: DataView,
  aStart: number,
  aLength: number,
  b: DataView,
  bStart: number,
  bLength: number,
): number {
  const limit = aLength < bLength ? aLength : bLength
  const same = commonPrefixLength(a, aStart, b, bStart, limit)
  return same < limit ? a.getUint8(aStart + same) - b.getUint8(bStart + same) : aLength - bLength
}
