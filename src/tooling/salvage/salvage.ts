import { Bytes } from '../../common/bytes.js'
import { keyCodecs, valueCodecs } from '../../common/codecs/index.js'
import { ClowderError } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { CATALOG_FILE, parseEntry } from '../../engine/catalog-entry.js'
import { noSuchDatabase } from '../../engine/catalog.js'
import { countOf } from '../../observe/profile/labels.js'
import { dataFileName, fileIdOfName, pageBytesOf } from '../../regions/buffer/file-id.js'
import { isLogFileName } from '../../regions/log/log-files.js'
import { nextTurn, wallClockMs } from '../../runtime/clock.js'
import type { Directory } from '../../runtime/fs/directory.js'
import { META_PAGE, MetaField, rootField, TreeId } from '../../storage/btree/meta-layout.js'
import { SEQUENCES, type Descriptor } from '../../storage/records/descriptor.js'
import { settingsOf, type Settings } from '../formats/header.js'
import { DumpWriter, type DumpArgs, type DumpRecord, type DumpSink } from '../operations/dump-writer.js'
import { SalvagedHistory } from './history.js'
import { ifReadable, SalvagedPages } from './pages.js'
import { SalvagedDatabase } from './records.js'

export interface SalvageSink extends DumpSink {
  readonly signal: AbortSignal
  /** Hears of each loss, in a sentence that starts with "skipped". */
  warn(message: string): void
}

/**
 * Dumps what can be read of an environment that nobody has open, and writes nothing to it. Returns how many losses
 * there were.
 */
export async function salvage(directory: Directory, args: DumpArgs, sink: SalvageSink): Promise<number> {
  const isOurs = (name: string): boolean => fileIdOfName(name) !== undefined || isLogFileName(name)
  if (!ifReadable(() => directory.list())?.some(isOurs)) {
    throw new ClowderError('ENOENT', `there is no environment in ${directory.path}`)
  }
  const run = new Salvage(directory, args, sink)
  try {
    return await run.dump()
  } finally {
    run.close()
  }
}

class Salvage {
  private readonly args: DumpArgs
  private readonly sink: SalvageSink
  private readonly pages: SalvagedPages
  private readonly history: SalvagedHistory
  private losses = 0

  constructor(directory: Directory, args: DumpArgs, sink: SalvageSink) {
    // Records that are lost must not change the numbers of those after them.
    this.args = { ...args, keys: true }
    this.sink = sink
    this.pages = new SalvagedPages(directory)
    this.history = new SalvagedHistory(this.pages, (what) => this.skip(what))
  }

  async dump(): Promise<number> {
    const { args, sink } = this
    for (const steps = this.history.replay(); !steps.next().done;) {
      sink.progress('reading the log')
      await nextTurn()
      sink.signal.throwIfAborted()
    }
    const all = this.readCatalog()
    const wanted = all.filter(({ name, index }) => !index && name !== SEQUENCES && name === (args.name ?? name))
    if (args.name !== undefined && wanted.length === 0) throw noSuchDatabase(args.name)
    const writer = new DumpWriter(sink, args)
    for (const descriptor of wanted)
      await writer.write(
        descriptor,
        { ...settingsIn(all, descriptor), ...this.feedOf(descriptor) },
        this.recordsOf(descriptor),
      )
    const sequences = all.find(({ name, index }) => name === SEQUENCES && !index)
    if (sequences && args.name === undefined && !args.berkeley) {
      const records = [...this.read(sequences, 'the sequences')]
      await writer.writeSequences(new Map(records.map(({ key, value }) => [String(key), Number(String(value))])))
    }
    return this.losses
  }

  close(): void {
    this.history.close()
    this.pages.close()
  }

  private readCatalog(): Descriptor[] {
    const lossesBefore = this.losses
    const descriptors = []
    for (const { value } of this.read(this.guess(CATALOG_FILE), 'the catalog')) {
      const descriptor = ifReadable(() => parseEntry(Bytes.from(value)))
      if (descriptor) descriptors.push(descriptor)
      else this.skip('an entry of the catalog that describes no database')
    }
    if (this.losses === lossesBefore) return descriptors
    const onDisk = this.pages.directory.list().flatMap((name) => fileIdOfName(name) ?? [])
    const nameless = new Set([...onDisk, ...this.pages.changedFiles])
    for (const { fileId } of [...descriptors, { fileId: CATALOG_FILE }]) nameless.delete(fileId)
    if (nameless.size > 0) {
      const files = [...nameless].map(dataFileName).join(', ')
      this.skip(`the names and options of ${countOf(nameless.size, 'database')}, dumped in bytes as ${files}`)
    }
    return [...descriptors, ...[...nameless].map((fileId) => this.guess(fileId))]
  }

  private feedOf({ fileId }: Descriptor): { changeFeed?: true } {
    return this.pages.read(fileId, META_PAGE)?.getFloat64(MetaField.FeedStart, true) ? { changeFeed: true } : {}
  }

  /** All that a file tells of itself. */
  private guess(fileId: number): Descriptor {
    const has = (tree: TreeId): boolean => Boolean(this.pages.read(fileId, META_PAGE)?.getInt32(rootField(tree), true))
    const type = has(TreeId.Buckets) ? 'hash' : has(TreeId.Queue) ? 'queue' : 'btree'
    const pageSize = pageBytesOf(fileId)
    return { name: dataFileName(fileId), fileId, type, keyEncoding: 'binary', valueEncoding: 'binary', pageSize }
  }

  private *recordsOf(descriptor: Descriptor): Generator<DumpRecord> {
    const [keys, values] = [keyCodecs[descriptor.keyEncoding], valueCodecs[descriptor.valueEncoding]]
    const label = quote(descriptor.name)
    const nowMs = wallClockMs()
    for (const record of this.read(descriptor, label)) {
      const { key, value, expiresMs } = record
      this.sink.signal.throwIfAborted()
      if (expiresMs > 0 && expiresMs <= nowMs) continue
      const decode = (): DumpRecord => ({
        key: typeof key === 'number' ? key : keys.decode(key, 0, key.length),
        value: values.decode(value, 0, value.length),
        expiresMs,
      })
      const dumped = this.args.format === 'jsonl' ? ifReadable(decode) : record
      if (dumped) yield dumped
      else this.skip(`in ${label}: a record that cannot be decoded. A dump without --jsonl has it`)
    }
  }

  private read(descriptor: Descriptor, label: string): ReturnType<SalvagedDatabase['records']> {
    return new SalvagedDatabase(this.pages, this.history, descriptor, (what) =>
      this.skip(`in ${label}: ${what}`),
    ).records()
  }

  private skip(what: string): void {
    this.losses++
    this.sink.warn(`skipped ${what}`)
  }
}

/** An index is not dumped, since a load builds it again from its definition. */
function settingsIn(all: Descriptor[], descriptor: Descriptor): Settings {
  const indexes = all.flatMap(({ name, index }) =>
    index?.of === descriptor.fileId ? [[name, index.definition] as const] : [],
  )
  return { ...settingsOf(descriptor), ...(indexes.length > 0 && { indexes: Object.fromEntries(indexes) }) }
}
