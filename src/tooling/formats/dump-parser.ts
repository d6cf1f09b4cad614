import { MAX_VALUE_BYTES } from '../../api/record-codec.js'
import { invalid } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import type { Line } from '../../common/options/line-reader.js'
import { isBlank, unescape } from './escapes.js'
import { applyKeyword, isNumbered, type Header } from './header.js'
import { LmdbText } from './lmdb.js'
import type { Amend, LoadedRecord, Parser, Section } from './parser.js'

/** Larger than a piece of input, since the piece that ends the header may also start a long record. */
const MAX_HEADER_LINE_BYTES = 2 * 1024 * 1024
const MAX_RECORD_LINE_BYTES = 3 * MAX_VALUE_BYTES + 1
const COMMENT = 0x23
const SPACE = 0x20

const startOf = (bytes: Buffer): string => bytes.toString('latin1', 0, 256).trim()

/** Reads the format of db_dump and mdb_dump or, as `db_load -T` does, plain lines with the same escapes. */
export class DumpParser implements Parser {
  readonly isRaw = true
  readonly #isPlain: boolean
  readonly #amend: Amend
  readonly #lmdbText = new LmdbText()
  /** A name with a backslash waits for the header's end: db_dump escapes names, and mdb_dump does not. */
  #nameLine: string | undefined
  /** Undefined between databases. */
  #header: Header | undefined
  #isInData = false
  #hasHadSection = false
  /** A key that waits for its value. */
  #key: { line: number; key: Buffer | number } | undefined
  /** The time of the next record. */
  #expiresAt: number | undefined
  #count = 0

  constructor(isPlain: boolean, amend: Amend) {
    this.#isPlain = isPlain
    this.#amend = amend
  }

  get maxLineBytes(): number {
    return this.#isInData || this.#isPlain ? MAX_RECORD_LINE_BYTES : MAX_HEADER_LINE_BYTES
  }

  take(line: Line): Array<Section | LoadedRecord> {
    if (this.#isPlain) return [...this.#startPlain(), ...this.#takeField(line, 0)]
    if (!this.#isInData) return this.#takeHeader(line)
    const { bytes } = line
    if (bytes[0] === SPACE || (isBlank(bytes[0]) && this.#header!.format !== 'print')) return this.#takeField(line, 1)
    if (bytes[0] === COMMENT) return []
    if (bytes.length === 0) {
      throw invalid('a line among the records is empty. Remove it or, for an empty key or value, put one space on it')
    }
    if (/^expires\s*=/i.test(startOf(bytes))) return this.#takeExpiry(startOf(bytes))
    if (!/^DATA\s*=\s*END$/i.test(startOf(bytes))) {
      throw invalid(`${quote(startOf(bytes))} is neither DATA=END nor a key or value, which start with a space`)
    }
    this.#checkPaired()
    this.#header = undefined
    this.#isInData = false
    return []
  }

  end(): Section[] {
    if (this.#isPlain) {
      this.#checkPaired()
      return this.#startPlain()
    }
    if (this.#header) throw invalid(`the dump is cut short: it ends with no ${this.#isInData ? 'DATA' : 'HEADER'}=END`)
    if (!this.#hasHadSection) throw invalid('the dump is empty')
    return []
  }

  #takeHeader({ number, bytes }: Line): Section[] {
    // Joining files puts their byte-order marks in the middle.
    const text = startOf(bytes).replace(/^\xef\xbb\xbf/, '')
    if (text === '' || text.startsWith('#')) return []
    if (!this.#header) {
      if (!/^VERSION\s*=/i.test(text)) throw notADump(text)
      applyKeyword(Buffer.from(text, 'latin1'), (this.#header = { settings: {} }))
      return []
    }
    if (/^HEADER\s*=\s*END$/i.test(text)) return this.#endHeader(number, this.#header)
    if (/^database=.*\\/.test(text)) this.#nameLine = bytes.toString('latin1')
    else applyKeyword(bytes, this.#header)
    return []
  }

  #endHeader(line: number, header: Header): Section[] {
    const nameLine = header.isLmdb ? this.#nameLine?.replaceAll('\\', '\\\\') : this.#nameLine
    if (nameLine) applyKeyword(Buffer.from(nameLine, 'latin1'), header)
    this.#nameLine = undefined
    return this.#startSection(line, header)
  }

  #startPlain(): Section[] {
    return this.#isInData ? [] : this.#startSection(1, { format: 'print', settings: {} })
  }

  #startSection(line: number, header: Header): Section[] {
    this.#amend(header)
    this.#header = header
    this.#isInData = this.#hasHadSection = true
    this.#count = 0
    return [{ line, header }]
  }

  #takeField({ number, bytes }: Line, start: number): LoadedRecord[] {
    const { format = 'bytevalue', hasKeys, settings, isLmdb, backslashes } = this.#header!
    const field =
      isLmdb && format === 'print' ? this.#lmdbText.unescape(bytes, start, backslashes) : unescape(bytes, start, format)
    const waiting = this.#key
    if (waiting) {
      if (this.#isPlain && field.length === 0 && (waiting.key as Buffer).length === 0) {
        throw invalid('two blank lines would be an empty key with an empty value. Remove them, or use a dump for that')
      }
      this.#key = undefined
      return this.#record(waiting.line, waiting.key, field)
    }
    if (isNumbered(settings.type) && !hasKeys) return this.#record(number, ++this.#count, field)
    this.#key = { line: number, key: isNumbered(settings.type) ? recordNumberOf(field) : field }
    return []
  }

  #takeExpiry(text: string): [] {
    const time = /=\s*([1-9]\d{0,15})$/.exec(text)?.[1]
    if (time === undefined) throw invalid(`${quote(text)} has no time. It takes milliseconds since 1970`)
    this.#checkPaired()
    this.#expiresAt = Number(time)
    return []
  }

  #record(line: number, key: Buffer | number, value: Buffer): LoadedRecord[] {
    const expiresAt = this.#expiresAt
    this.#expiresAt = undefined
    return [{ line, key, value, expiresAt }]
  }

  #checkPaired(): void {
    if (this.#key) throw invalid(`the key on line ${this.#key.line} has no value`)
    if (this.#expiresAt !== undefined) throw invalid('an expires line has no record after it')
  }
}

function recordNumberOf(field: Buffer): number {
  const text = field.length < 256 ? startOf(field) : ''
  if (!/^\d{1,15}$/.test(text)) throw invalid(`${quote(startOf(field))} is not a record number`)
  return Number(text)
}

function notADump(text: string): Error {
  let advice = 'For plain lines of keys and values, use -T'
  if (text.startsWith('{')) advice = 'For JSON lines, use --jsonl'
  if (text.startsWith('\x1f\x8b')) advice = 'This file is compressed: pipe it through gunzip'
  return invalid(`a dump starts with VERSION=3, not ${quote(text, 24)}. ${advice}`)
}
