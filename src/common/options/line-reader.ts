import { TextDecoder } from 'node:util'
import { invalid } from '../errors.js'

const LF = 0x0a
const CR = 0x0d
/** The encoding and the line ending are judged by this much of the start, however it is cut into chunks. */
const HEAD_BYTES = 4096

export interface Line {
  /** From 1. */
  number: number
  /** Without the line ending. It may share memory with the chunk that it came from. */
  bytes: Buffer
}

/**
 * Cuts a text file, as any editor saves it, into lines. It drops a byte-order mark, turns UTF-16 into UTF-8, and takes
 * LF, CRLF or CR as the line ending. Other bytes pass unchanged, since Berkeley DB's formats are not always UTF-8.
 * Only the unfinished line is held, by reference: do not reuse a chunk.
 */
export class LineReader {
  /** It may be changed between chunks. */
  maxLineBytes: number
  readonly #source: string
  /** Undefined once the format is known. */
  #head: Buffer | undefined = Buffer.alloc(0)
  #utf16: TextDecoder | undefined
  #ending = LF
  #unfinished: Buffer[] = []
  #unfinishedBytes = 0
  #lineNumber = 1

  /** `source` names the file in errors. */
  constructor(source: string, maxLineBytes: number) {
    this.#source = source
    this.maxLineBytes = maxLineBytes
  }

  /** Returns the lines that this chunk completes. */
  push(chunk: Buffer): Line[] {
    if (!this.#head) return this.#split(this.#transcode(chunk))
    this.#head = Buffer.concat([this.#head, chunk])
    return this.#head.length < HEAD_BYTES ? [] : this.#start(this.#head)
  }

  /** Returns the remaining lines. The last needs no line ending. */
  end(): Line[] {
    const lines = this.#head ? this.#start(this.#head) : []
    this.#transcode(undefined)
    if (this.#unfinishedBytes > 0) lines.push(this.#finishLine())
    return lines
  }

  #start(head: Buffer): Line[] {
    this.#head = undefined
    const { encoding, markBytes } = detectEncoding(head)
    if (encoding === 'utf-32') throw invalid(`${this.#source} is in UTF-32. Save it as UTF-8.`)
    if (encoding) this.#utf16 = new TextDecoder(encoding, { fatal: true, ignoreBOM: true })
    const sample = this.#transcode(head.subarray(markBytes, HEAD_BYTES))
    // A CR at the very end of the sample may be half of a CRLF.
    if (!sample.includes(LF) && sample.subarray(0, -1).includes(CR)) this.#ending = CR
    return this.#split(sample).concat(this.#split(this.#transcode(head.subarray(HEAD_BYTES))))
  }

  /** With no chunk, checks that the input did not stop inside a character. */
  #transcode(chunk: Buffer | undefined): Buffer {
    if (!this.#utf16) return chunk ?? Buffer.alloc(0)
    try {
      return Buffer.from(this.#utf16.decode(chunk, { stream: chunk !== undefined }))
    } catch {
      throw invalid(
        `${this.#source} starts as UTF-16 but is damaged or cut short at line ${this.#lineNumber} or later.`,
      )
    }
  }

  #split(bytes: Buffer): Line[] {
    const lines = []
    let start = 0
    for (let end; (end = bytes.indexOf(this.#ending, start)) >= 0; start = end + 1) {
      this.#hold(bytes.subarray(start, end))
      lines.push(this.#finishLine())
    }
    if (start < bytes.length) this.#hold(bytes.subarray(start))
    return lines
  }

  #hold(part: Buffer): void {
    this.#unfinished.push(part)
    this.#unfinishedBytes += part.length
    if (this.#unfinishedBytes > this.maxLineBytes) {
      throw invalid(`${this.#source} line ${this.#lineNumber} is longer than the limit of ${this.maxLineBytes} bytes.`)
    }
  }

  #finishLine(): Line {
    const line = this.#unfinished.length === 1 ? this.#unfinished[0] : Buffer.concat(this.#unfinished)
    this.#unfinished = []
    this.#unfinishedBytes = 0
    let end = line.length
    while (end > 0 && line[end - 1] === CR) end--
    return { number: this.#lineNumber++, bytes: end === line.length ? line : line.subarray(0, end) }
  }
}

/** Without a mark, UTF-16 shows by the zero half of its first two characters. No `encoding` means single bytes. */
function detectEncoding(head: Buffer): { encoding?: 'utf-16le' | 'utf-16be' | 'utf-32'; markBytes: number } {
  const start = head.toString('hex', 0, 4)
  if (start === 'fffe0000' || start === '0000feff') return { encoding: 'utf-32', markBytes: 4 }
  if (start.startsWith('efbbbf')) return { markBytes: 3 }
  if (start.startsWith('fffe')) return { encoding: 'utf-16le', markBytes: 2 }
  if (start.startsWith('feff')) return { encoding: 'utf-16be', markBytes: 2 }
  if (/^((?!00)..00){2}$/.test(start)) return { encoding: 'utf-16le', markBytes: 0 }
  if (/^(00(?!00)..){2}$/.test(start)) return { encoding: 'utf-16be', markBytes: 0 }
  return { markBytes: 0 }
}
