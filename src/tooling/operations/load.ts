import { ClowderError, codeOf, errorToData, invalid } from '../../common/errors.js'
import { printable, quote } from '../../common/printable.js'
import { DATABASE_TYPES } from '../../common/options/choices.js'
import { LineReader, type Line } from '../../common/options/line-reader.js'
import { MAX_PAGE_BYTES } from '../../common/options/limits.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { countOf } from '../../observe/profile/labels.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import { checkIndexesFor } from '../../api/index-schema.js'
import type { DatabaseType, PutOptions, Transaction } from '../../api/types/index.js'
import { descriptorsOf, findDescriptor, rawHandle } from './databases.js'
import { DumpParser } from '../formats/dump-parser.js'
import { applyKeyword, isNumbered, type Header, type Settings } from '../formats/header.js'
import { JsonLinesParser } from '../formats/json-lines.js'
import type { LoadedRecord, Parser, Section } from '../formats/parser.js'
import type { Job } from './job.js'
import { LoadTarget } from './load-target.js'
import { keyBytesOf, pageSizeFor } from './page-size.js'
import { LoadedSequences } from './sequences.js'

export interface LoadArgs {
  /** Names the input in errors. */
  source: string
  format: 'dump' | 'plain' | 'jsonl'
  /** Left out, the input names its databases. */
  name?: string
  type?: DatabaseType
  /** Each is `keyword=value`, and overrules the input's header. */
  keywords?: string[]
  noOverwrite?: boolean
}

export interface LoadResult {
  loaded: number
  /** Records that were there already, and were left. */
  skipped: number
  firstSkippedLine: number
  warnings?: string[]
}

/** A database that is not created yet, because its first records decide its page size. */
interface Preview extends Section {
  name: string
  records: LoadedRecord[]
  inputBytes: number
}

const PREVIEW_BYTES = 4 * 1024 * 1024

const checkArgs = optionsChecker<LoadArgs>(
  'load',
  {
    source: is.string,
    format: is.oneOf('dump', 'plain', 'jsonl'),
    name: is.string,
    type: is.oneOf(...DATABASE_TYPES),
    keywords: is.strings,
    noOverwrite: is.boolean,
  },
  ['source', 'format'],
)

/**
 * Loads the job's input in one transaction. If that fails, the databases and indexes that it created are removed again.
 */
export async function load(job: Job, given: LoadArgs): Promise<LoadResult> {
  const args = checkArgs(given)
  // Plain lines have no header, and the database's type decides whether they come in pairs.
  const existing = args.format === 'plain' && args.name !== undefined && (await findDescriptor(job, args.name))
  const loader = new Loader(job, existing ? { ...args, type: args.type ?? existing.type } : args)
  try {
    return await loader.run()
  } catch (error) {
    await loader.undo()
    throw error
  }
}

class Loader {
  readonly #job: Job
  readonly #args: LoadArgs
  readonly #parser: Parser
  readonly #txn: Transaction
  readonly #putOptions: PutOptions
  readonly #result: LoadResult = { loaded: 0, skipped: 0, firstSkippedLine: 0 }
  readonly #targets = new Map<string, LoadTarget>()
  /** What the input calls its databases. */
  readonly #ownNames = new Set<string | undefined>()
  readonly #hasPageSizeFlag: boolean
  readonly #sequences = new LoadedSequences()
  #isInSequences = false
  #target: LoadTarget | undefined
  #preview: Preview | undefined
  /** The line that an error is charged to. */
  #line = 0

  constructor(job: Job, args: LoadArgs) {
    const amend = (header: Header): void => this.#amend(header)
    const flags: Header = { settings: {} }
    for (const keyword of args.keywords ?? []) applyKeyword(Buffer.from(keyword), flags)
    this.#hasPageSizeFlag = flags.settings.pageSize !== undefined
    this.#job = job
    this.#args = args
    this.#parser = args.format === 'jsonl' ? new JsonLinesParser(amend) : new DumpParser(args.format === 'plain', amend)
    this.#txn = job.env.begin({
      name: 'clowder load',
      isolation: 'serializable',
      noWait: false,
      durability: 'sync',
      timeoutMs: 0,
      signal: job.signal,
    })
    this.#putOptions = { txn: this.#txn, noOverwrite: args.noOverwrite }
  }

  async run(): Promise<LoadResult> {
    const reader = new LineReader(printable(this.#args.source), this.#parser.maxLineBytes)
    for (let piece; (piece = await this.#job.read());) {
      await this.#placed(this.#take(reader.push(piece)))
      reader.maxLineBytes = this.#parser.maxLineBytes
      this.#job.progress(`loading: ${countOf(this.#result.loaded, 'record')}`)
    }
    await this.#placed(this.#take(reader.end()))
    await this.#placed(this.#end())
    await this.#sequences.store(this.#job)
    await this.#txn.commit()
    return this.#result
  }

  /** A new database that the application has begun to use meanwhile is its own, and stays. */
  async undo(): Promise<void> {
    await this.#txn.abort().catch(() => undefined)
    const created = [...this.#targets.values()].filter(({ isNew }) => isNew)
    const removals = created.map(async ({ descriptor }) => {
      const { done } = await rawHandle(this.#job, descriptor).range({ limit: 1 }).next()
      if (done) await this.#job.env.removeDatabase(descriptor.name)
    })
    await Promise.allSettled([...removals, ...[...this.#targets.values()].map((target) => target.dropNewIndexes())])
  }

  async #placed(work: Promise<void>): Promise<void> {
    try {
      await work
    } catch (error) {
      if (!(error instanceof ClowderError)) throw error
      const place = printable(this.#args.source) + (this.#line > 0 ? ` line ${this.#line}` : '')
      const detail = errorToData(error).detail.replace(/(?<![.?])$/, '.')
      throw new ClowderError(error.code, `${place}: ${detail} Nothing was loaded.`)
    }
  }

  async #take(lines: Line[]): Promise<void> {
    for (const line of lines) {
      this.#line = line.number
      for (const item of this.#parser.take(line)) await ('header' in item ? this.#start(item) : this.#add(item))
      if (this.#preview && (this.#preview.inputBytes += line.bytes.length + 1) > PREVIEW_BYTES) await this.#endPreview()
      this.#line = line.number
    }
  }

  async #end(): Promise<void> {
    for (const section of this.#parser.end()) await this.#start(section)
    await this.#endPreview()
  }

  #add(record: LoadedRecord): Promise<void> | void {
    if (this.#isInSequences) return this.#sequences.add(record)
    if (!this.#preview) return this.#put(record)
    this.#preview.records.push(record)
  }

  async #put(record: LoadedRecord): Promise<void> {
    this.#line = record.line
    try {
      if (await this.#target!.put(record, this.#putOptions)) return void this.#result.loaded++
    } catch (error) {
      if (codeOf(error) === 'EINVAL') this.#target!.checkKeyFits(record)
      throw error
    }
    this.#result.skipped++
    this.#result.firstSkippedLine ||= record.line
  }

  #amend(header: Header): void {
    if (header.isSequences) return
    const { name, type, keywords = [], format } = this.#args
    if (name !== undefined && this.#ownNames.add(header.name).size > 1) {
      throw invalid('the input has several databases. Leave the name out to load each under its own')
    }
    const ownType = header.settings.type
    for (const keyword of keywords) applyKeyword(Buffer.from(keyword), header)
    const wanted = type ?? header.settings.type
    if (format === 'dump' && wanted === undefined) throw invalid('the header has no type. Give one with -t')
    if (ownType && wanted !== ownType) header.settings = converted(header.settings, ownType, wanted!)
    header.settings.type = wanted
    header.name = name ?? header.name
  }

  async #start({ line, header }: Section): Promise<void> {
    await this.#endPreview()
    this.#line = line
    const { name, settings, foreignOrders, isSequences = false } = header
    this.#isInSequences = isSequences
    if (isSequences) return
    if (name === undefined) throw invalid('the input does not name its database. Give a name after the options')
    if (foreignOrders) {
      const warning = `${quote(name)} had ${foreignOrders.join(' and ')} in LMDB. Here it is in the order of its bytes.`
      this.#result.warnings = [...(this.#result.warnings ?? []), warning]
    }
    this.#target = this.#targets.get(name) ?? (await this.#openExisting(name))
    if (this.#target) await this.#target.prepare(settings)
    else this.#preview = { line, header, name, records: [], inputBytes: 0 }
  }

  async #openExisting(name: string): Promise<LoadTarget | undefined> {
    const descriptor = await findDescriptor(this.#job, name)
    return descriptor && this.#addTarget(descriptor, false)
  }

  #addTarget(descriptor: Descriptor, isNew: boolean): LoadTarget {
    const target = new LoadTarget(this.#job, descriptor, this.#parser.isRaw, isNew)
    this.#targets.set(descriptor.name, target)
    return target
  }

  /** Creates the database, with pages that hold the longest key seen, and stores the records that have waited. */
  async #endPreview(): Promise<void> {
    if (!this.#preview) return
    const { line, header, name, records } = this.#preview
    this.#preview = undefined
    this.#line = line
    // The application may have created it while the input was being read.
    this.#target = (await this.#openExisting(name)) ?? (await this.#create(name, header.settings, records))
    await this.#target.prepare(header.settings)
    for (const record of records) await this.#put(record)
  }

  async #create(name: string, given: Settings, records: LoadedRecord[]): Promise<LoadTarget> {
    const { isRaw } = this.#parser
    const keyEncoding = isNumbered(given.type) ? undefined : 'binary'
    const settings: Settings = isRaw ? { keyEncoding, valueEncoding: 'binary', ...given } : { ...given }
    if (!this.#hasPageSizeFlag) {
      const longest = records.reduce((most, { key }) => Math.max(most, keyBytesOf(key, settings, isRaw)), 0)
      settings.pageSize = pageSizeFor(longest, settings) ?? MAX_PAGE_BYTES
    }
    checkIndexesFor({ ...settings, name }, settings.indexes)
    await this.#job.env.openDatabase(name, { ...settings, indexes: undefined })
    return this.#addTarget((await descriptorsOf(this.#job, name))[0], true)
  }
}

/** Keeps the settings that both types have. */
function converted(settings: Settings, from: DatabaseType, to: DatabaseType): Settings {
  if (isNumbered(from) !== isNumbered(to)) {
    throw invalid(`a ${from} database cannot become a ${to}: only btree and hash convert, and recno and queue`)
  }
  const { keyEncoding, valueEncoding, pageSize, duplicates, recordLength, padByte, indexes, expiry } = settings
  const shared = { keyEncoding, valueEncoding, pageSize, duplicates, recordLength, padByte, indexes, expiry }
  return Object.fromEntries(Object.entries(shared).filter(([, value]) => value !== undefined))
}
