/**
 * One connection's frames, in both directions. They have a main way, which always works, and may have a shortcut: a
 * socket of the client's own thread, which is quicker but stands still while that thread is blocked.
 *
 * 1. Frames are numbered from 0 in each direction, and are taken in that order, once each, by whichever way is first.
 * 2. Once there is a shortcut, each write starts with a mark: `[MARK, the next frame's number, how many were taken]`.
 * 3. A sender keeps what it has sent by the shortcut until a mark says that it was taken, and sends that again before
 *    anything else goes the main way. So the main way never waits for the shortcut, which may be dropped at any time.
 */
import type { Duplex } from 'node:stream'
import { FrameReader, FrameWriter, malformed, type Frame, type FrameLimits, type Part } from './frames.js'

const MARK = -1
/** More than this goes the main way, whose cost matters little for so much. */
const MAX_KEPT_BYTES = 64 * 1024
/** A shortcut that is so far ahead of the main way is dropped. */
const MAX_AHEAD_BYTES = 16 * MAX_KEPT_BYTES

/** What has come by one way. */
interface Way {
  readonly reader: FrameReader
  /** Of the next frame. */
  number: number
}

export class Channel {
  /** How the last frame came. */
  cameByShortcut = false
  private readonly writer: FrameWriter
  private readonly sendMain: (bytes: Uint8Array<ArrayBuffer>) => void
  private readonly main: Way
  private shortcut: (Way & { readonly stream: Duplex }) | undefined = undefined
  private marksWrites = false
  private sent = 0
  private taken = 0
  private readonly kept: Array<{ bytes: Uint8Array; end: number }> = []
  private keptBytes = 0

  constructor(outgoing: FrameLimits, incoming: FrameLimits, sendMain: (bytes: Uint8Array<ArrayBuffer>) => void) {
    this.writer = new FrameWriter(outgoing)
    this.main = { reader: new FrameReader(incoming), number: 0 }
    this.sendMain = sendMain
  }

  get unsentFrames(): number {
    return this.writer.frames
  }

  get unsentBytes(): number {
    return this.writer.bytes
  }

  /** Received, and not yet taken. */
  get heldBytes(): number {
    return this.main.reader.heldBytes + (this.shortcut?.reader.heldBytes ?? 0)
  }

  /** For a connection that turns out to be another's shortcut. */
  get mainReader(): FrameReader {
    return this.main.reader
  }

  /** If it throws, the frame has not been added. */
  add(message: unknown[], parts?: readonly Part[]): void {
    const { writer } = this
    if (this.marksWrites && writer.frames === 0) writer.add([MARK, this.sent, this.taken])
    writer.add(message, parts)
    this.sent++
  }

  flush(mayTakeShortcut: boolean): void {
    const { shortcut, writer } = this
    if (writer.bytes === 0) return
    const bytes = writer.take()
    if (!mayTakeShortcut || shortcut?.stream.writableLength !== 0 || this.keptBytes + bytes.length > MAX_KEPT_BYTES) {
      this.sendKept()
      return this.sendMain(bytes)
    }
    this.kept.push({ bytes, end: this.sent })
    this.keptBytes += bytes.length
    shortcut.stream.write(bytes)
    // The rest would wait for this thread's event loop.
    if (shortcut.stream.writableLength > 0) this.sendKept()
  }

  /** For bytes that have come the main way. */
  push(bytes: Uint8Array): void {
    this.main.reader.push(bytes)
  }

  /** Undefined until the next frame has come. It throws EINVAL if the bytes make no sense. */
  next(): Frame | undefined {
    const { main, shortcut } = this
    let frame = shortcut && this.nextOf(shortcut)
    const cameByShortcut = frame !== undefined
    if (!(frame ??= this.nextOf(main))) {
      if (main.number > this.taken) throw malformed('frames are missing')
      return undefined
    }
    this.cameByShortcut = cameByShortcut
    this.taken++
    return frame
  }

  /** `reader` holds what has come by it so far. */
  takeShortcut(stream: Duplex, reader: FrameReader, onData: () => void): void {
    this.dropShortcut()
    this.flush(false)
    const shortcut = (this.shortcut = { stream, reader, number: 0 })
    const drop = (): void => void (this.shortcut === shortcut && this.dropShortcut())
    this.marksWrites = true
    stream.on('error', drop).on('end', drop).on('close', drop)
    stream.on('data', (chunk: Buffer) => {
      reader.push(chunk)
      if (reader.heldBytes > MAX_AHEAD_BYTES) drop()
      else if (this.shortcut === shortcut) onData()
    })
  }

  /** What the other side may have missed goes the main way. */
  dropShortcut(): void {
    this.shortcut?.stream.destroy()
    this.shortcut = undefined
    this.sendKept()
  }

  private nextOf(way: Way): Frame | undefined {
    for (let frame; way.number <= this.taken && (frame = way.reader.next());) {
      if (frame.message[0] === MARK) this.readMark(way, frame.message)
      else if (way.number++ === this.taken) return frame
    }
    return undefined
  }

  private readMark(way: Way, [, number, taken]: unknown[]): void {
    if (!Number.isSafeInteger(number) || typeof taken !== 'number') throw malformed('a mark has no numbers')
    const { kept } = this
    way.number = number as number
    while (kept.length > 0 && kept[0].end <= taken) this.keptBytes -= kept.shift()!.bytes.length
  }

  private sendKept(): void {
    if (this.keptBytes === 0) return
    // A copy, since the socket may still be using the originals.
    const bytes = new Uint8Array(Buffer.concat(this.kept.map((write) => write.bytes)))
    this.sendMain(bytes)
    this.kept.length = this.keptBytes = 0
  }
}
