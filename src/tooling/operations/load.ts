import { ClowderError, codeOf, errorToData, invalid } from '../../common/errors.js'
import { printable } from '../../common/printable.js'
import { DATABASE_TYPES } from '../../common/options/choices.js'
import { LineReader, type Line } from '../../common/options/line-reader.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { countOf } from '../../observe/profile/labels.js'
import type { DatabaseType, PutOptions, Transaction } from '../../api/types/index.js'
import { descriptorsOf, findDescriptor, rawHandle } from './databases.js'
import { DumpParser } from '../formats/dump-parser.js'
import { applyKeyword, isNumbered, type Header, type Settings } from '../formats/header.js'
import { JsonLinesParser } from '../formats/json-lines.js'
import type { LoadedRecord, Parser, Section } from '../formats/parser.js'
import type { Job } from './job.js'
import { LoadTarget } from './load-target.js'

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
}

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

/** Loads the job's input in one transaction. If that fails, the databases that it created are removed again. */
export async function load(job: Job, given: LoadArgs): Promise<LoadResult> {
  const args = checkArgs(given)
  // Plain lines say nothing of themselves, and the type decides whether they come in pairs.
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
  readonly #created: LoadTarget[] = []
  /** What the input calls its databases. */
  readonly #ownNames = new Set<string | undefined>()
  #target: LoadTarget | undefined
  /** The line that an error is charged to. */
  #line = 0

  constructor(job: Job, args: LoadArgs) {
    const amend = (header: Header): void => this.#amend(header)
    for (const keyword of args.keywords ?? []) applyKeyword(Buffer.from(keyword), { settings: {} })
    this.#job = job
    this.#args = args
    this.#parser = args.format === 'jsonl' ? new JsonLinesParser(amend) : new DumpParser(args.format === 'plain', amend)
    this.#txn = job.env.begin({ name: 'clowder load', durability: 'sync', timeoutMs: 0, signal: job.signal })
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
    await this.#txn.commit()
    return this.#result
  }

  /** A new database that the application has begun to use meanwhile is its own, and stays. */
  async undo(): Promise<void> {
    await this.#txn.abort().catch(() => undefined)
    const removals = this.#created.map(async ({ descriptor }) => {
      const { done } = await rawHandle(this.#job, descriptor).range({ limit: 1 }).next()
      if (done) await this.#job.env.removeDatabase(descriptor.name)
    })
    await Promise.allSettled(removals)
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
      for (const item of this.#parser.take(line)) await ('header' in item ? this.#start(item) : this.#put(item))
      this.#line = line.number
    }
  }

  async #end(): Promise<void> {
    for (const section of this.#parser.end()) await this.#start(section)
  }

  async #put(record: LoadedRecord): Promise<void> {
    this.#line = record.line
    try {
      await this.#target!.put(record, this.#putOptions)
      this.#result.loaded++
    } catch (error) {
      if (codeOf(error) !== 'DB_KEYEXIST') throw error
      this.#result.skipped++
      this.#result.firstSkippedLine ||= record.line
    }
  }

  #amend(header: Header): void {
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

  async #start({ header: { name, settings } }: Section): Promise<void> {
    if (name === undefined) throw invalid('the input does not name its database. Give a name after the options')
    this.#target = this.#targets.get(name) ?? (await this.#open(name, settings))
    this.#targets.set(name, this.#target)
    this.#target.checkAgreement(settings)
  }

  async #open(name: string, settings: Settings): Promise<LoadTarget> {
    const { isRaw } = this.#parser
    const existing = await findDescriptor(this.#job, name)
    if (existing) return new LoadTarget(this.#job, existing, isRaw)
    const keyEncoding = isNumbered(settings.type) ? undefined : 'binary'
    await this.#job.env.openDatabase(name, isRaw ? { keyEncoding, valueEncoding: 'binary', ...settings } : settings)
    const target = new LoadTarget(this.#job, (await descriptorsOf(this.#job, name))[0], isRaw)
    this.#created.push(target)
    return target
  }
}

/** Keeps the settings that both types have. */
function converted(settings: Settings, from: DatabaseType, to: DatabaseType): Settings {
  if (isNumbered(from) !== isNumbered(to)) {
    throw invalid(`a ${from} database cannot become a ${to}: only btree and hash convert, and recno and queue`)
  }
  const { keyEncoding, valueEncoding, pageSize, duplicates, recordLength, padByte } = settings
  const shared = { keyEncoding, valueEncoding, pageSize, duplicates, recordLength, padByte }
  return Object.fromEntries(Object.entries(shared).filter(([, value]) => value !== undefined))
}
