import type { Descriptor } from '../../storage/records/descriptor.js'
import { quote } from '../../common/printable.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { countOf } from '../../observe/profile/labels.js'
import { expiryOf } from '../../api/internals.js'
import type { Database, Transaction } from '../../api/types/index.js'
import { decodedHandle, descriptorsOf, rawHandle, settingsWithIndexes } from './databases.js'
import { appendEscaped, type ByteFormat } from '../formats/escapes.js'
import { headerLines, isNumbered, type Settings } from '../formats/header.js'
import { unusualSettings } from '../formats/json-lines.js'
import { toTaggedJson } from '../formats/tagged-json.js'
import type { Job } from './job.js'
import { Output } from './output.js'
import { sequencesOf } from './sequences.js'

export interface DumpArgs {
  /** Left out, every database is dumped, with its name. */
  name?: string
  format: ByteFormat | 'jsonl'
  /** Write the numbers of recno and queue records. */
  keys?: boolean
  /** Leave out the lines that Berkeley DB does not know. */
  berkeley?: boolean
}

const checkArgs = optionsChecker<DumpArgs>(
  'dump',
  { name: is.string, format: is.oneOf('bytevalue', 'print', 'jsonl'), keys: is.boolean, berkeley: is.boolean },
  ['format'],
)

/** A large value is escaped and sent a slice at a time. */
const SLICE_BYTES = 64 * 1024
const SPACE = 0x20
const LF = 0x0a

/** Writes one snapshot of the databases. `renumbered` are those whose record numbers a load would not give back. */
export async function dump(job: Job, given: DumpArgs): Promise<{ renumbered: string[] }> {
  const args = checkArgs(given)
  const descriptors = await descriptorsOf(job, args.name)
  // An index that is made after the snapshot may not hold for the snapshot's records.
  const settings = await Promise.all(descriptors.map((descriptor) => settingsWithIndexes(job, descriptor)))
  const txn = job.env.begin({ isolation: 'snapshot', name: 'clowder dump', timeoutMs: 0 })
  try {
    const writer = new DumpWriter(job, args, txn)
    for (const [at, descriptor] of descriptors.entries()) await writer.write(descriptor, settings[at])
    // They are read after the snapshot was taken, so they are past every number that its records hold.
    if (args.name === undefined && !args.berkeley) await writer.writeSequences(await sequencesOf(job))
    return { renumbered: [...writer.renumbered] }
  } finally {
    await txn.commit().catch(() => undefined)
  }
}

class DumpWriter {
  readonly renumbered = new Set<string>()
  readonly #job: Job
  readonly #args: DumpArgs
  readonly #txn: Transaction
  readonly #output: Output
  #name = ''
  #count = 0

  constructor(job: Job, args: DumpArgs, txn: Transaction) {
    this.#job = job
    this.#args = args
    this.#txn = txn
    this.#output = new Output(job)
  }

  async write(descriptor: Descriptor, settings: Settings): Promise<void> {
    const { format } = this.#args
    this.#name = descriptor.name
    this.#count = 0
    await (format === 'jsonl' ? this.#writeJson(descriptor, settings) : this.#writeText(descriptor, settings, format))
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

  async #writeJson(descriptor: Descriptor, settings: Settings): Promise<void> {
    const database = this.#shownName
    const options = unusualSettings(settings)
    const handle = decodedHandle(this.#job, descriptor)
    const line = (fields: object): void => this.#output.line(toTaggedJson({ ...(database && { database }), ...fields }))
    for await (const { key, value } of handle.range({ txn: this.#txn })) {
      const isFirst = this.#count++ === 0
      const time = settings.expiry ? await this.#expiryOf(handle, key) : 0
      line({ key, value, ...(time > 0 && { expires: new Date(time) }), ...(isFirst && options && { options }) })
      if (this.#output.isFull) await this.#flush()
    }
    if (this.#count === 0 && (settings.indexes ?? settings.expiry)) line({ options })
  }

  #expiryOf(handle: Database<unknown, unknown>, key: unknown): Promise<number> {
    return expiryOf(handle, key, { txn: this.#txn })
  }

  async #writeText(descriptor: Descriptor, stored: Settings, format: ByteFormat): Promise<void> {
    const { keys: hasKeys, berkeley } = this.#args
    const output = this.#output
    const settings = {
      ...stored,
      ...(berkeley && { keyEncoding: undefined, valueEncoding: undefined, indexes: undefined, expiry: undefined }),
    }
    const handle = rawHandle(this.#job, descriptor)
    for (const line of headerLines({ name: this.#shownName, format, hasKeys, settings })) output.line(line)
    for await (const { key, value } of handle.range({ txn: this.#txn })) {
      this.#count++
      const time = settings.expiry ? await this.#expiryOf(handle, key) : 0
      if (time > 0) output.line(`expires=${time}`)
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
    this.#job.progress(`dumping ${quote(this.#name)}: ${countOf(this.#count, 'record')}`)
    return this.#output.flush()
  }
}
