import type { Descriptor } from '../../storage/records/descriptor.js'
import { quote } from '../../common/printable.js'
import { countOf } from '../../observe/profile/labels.js'
import { appendEscaped, type ByteFormat } from '../formats/escapes.js'
import { headerLines, isNumbered, type Settings } from '../formats/header.js'
import { unusualSettings } from '../formats/json-lines.js'
import { toTaggedJson } from '../formats/tagged-json.js'
import type { Job } from './job.js'
import { Output } from './output.js'

export interface DumpArgs {
  /** Left out, every database is dumped, with its name. */
  name?: string
  format: ByteFormat | 'jsonl'
  /** Write the numbers of recno and queue records. */
  keys?: boolean
  /** Leave out the lines that Berkeley DB does not know. */
  berkeley?: boolean
}

/** Decoded for JSON lines, and otherwise the stored bytes. A record number is a number in both. */
export interface DumpRecord {
  key: unknown
  value: unknown
  /** When it expires, or 0. */
  expiresMs?: number
}

export type DumpRecords = AsyncIterable<DumpRecord> | Iterable<DumpRecord>
export type DumpSink = Pick<Job, 'write' | 'progress'>

/** A large value is escaped and sent a slice at a time. */
const SLICE_BYTES = 64 * 1024
const SPACE = 0x20
const LF = 0x0a

/** Writes databases in the format of a dump. */
export class DumpWriter {
  readonly renumbered = new Set<string>()
  readonly #sink: DumpSink
  readonly #args: DumpArgs
  readonly #output: Output
  #name = ''
  #count = 0

  constructor(sink: DumpSink, args: DumpArgs) {
    this.#sink = sink
    this.#args = args
    this.#output = new Output(sink)
  }

  async write(descriptor: Descriptor, settings: Settings, records: DumpRecords): Promise<void> {
    const { format } = this.#args
    this.#name = descriptor.name
    this.#count = 0
    await (format === 'jsonl'
      ? this.#writeJson(settings, records)
      : this.#writeText(descriptor, settings, records, format))
    await this.#flush()
  }

  async writeSequences(sequences: Map<string, number>): Promise<void> {
    if (sequences.size === 0) return
    const { format } = this.#args
    const output = this.#output
    if (format === 'jsonl') {
      for (const [sequence, next] of sequences) output.line(toTaggedJson({ sequence, next }))
    } else {
      for (const line of headerLines({ format, isSequences: true, settings: {} })) output.line(line)
      for (const field of [...sequences].flat()) this.#field(Buffer.from(String(field)), format)
      output.line('DATA=END')
    }
    await output.flush()
  }

  /** Only a dump of all databases names them. */
  get #shownName(): string | undefined {
    return this.#args.name === undefined ? this.#name : undefined
  }

  async #writeJson(settings: Settings, records: DumpRecords): Promise<void> {
    const database = this.#shownName
    const options = unusualSettings(settings)
    const line = (fields: object): void => this.#output.line(toTaggedJson({ ...(database && { database }), ...fields }))
    for await (const { key, value, expiresMs: time = 0 } of records) {
      const isFirst = this.#count++ === 0
      line({ key, value, ...(time > 0 && { expires: new Date(time) }), ...(isFirst && options && { options }) })
      if (this.#output.isFull) await this.#flush()
    }
    if (this.#count === 0 && (settings.indexes ?? settings.expiry ?? settings.changeFeed)) line({ options })
  }

  async #writeText(descriptor: Descriptor, stored: Settings, records: DumpRecords, format: ByteFormat): Promise<void> {
    const { keys: hasKeys, berkeley } = this.#args
    const output = this.#output
    const settings = {
      ...stored,
      ...(berkeley && {
        keyEncoding: undefined,
        valueEncoding: undefined,
        indexes: undefined,
        expiry: undefined,
        changeFeed: undefined,
      }),
    }
    for (const line of headerLines({ name: this.#shownName, format, hasKeys, settings })) output.line(line)
    for await (const { key, value, expiresMs: time = 0 } of records) {
      this.#count++
      if (time > 0 && settings.expiry) output.line(`expires=${time}`)
      if (!isNumbered(descriptor.type)) this.#field(key as Buffer, format)
      else if (hasKeys) this.#field(Buffer.from(String(key)), format)
      else if (key !== this.#count) this.renumbered.add(descriptor.name)
      if ((value as Buffer).length > SLICE_BYTES) await this.#largeField(value as Buffer, format)
      else this.#field(value as Buffer, format)
      if (output.isFull) await this.#flush()
    }
    output.line('DATA=END')
  }

  #field(field: Buffer, format: ByteFormat): void {
    const { bytes } = this.#output
    appendEscaped(field, format, bytes.appendByte(SPACE))
    bytes.appendByte(LF)
  }

  async #largeField(field: Buffer, format: ByteFormat): Promise<void> {
    const { bytes } = this.#output
    bytes.appendByte(SPACE)
    for (let start = 0; start < field.length; start += SLICE_BYTES) {
      appendEscaped(field.subarray(start, start + SLICE_BYTES), format, bytes)
      await this.#flush()
    }
    bytes.appendByte(LF)
  }

  #flush(): Promise<void> {
    this.#sink.progress(`dumping ${quote(this.#name)}: ${countOf(this.#count, 'record')}`)
    return this.#output.flush()
  }
}
