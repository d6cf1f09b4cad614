import type { Bytes } from '../common/bytes.js'
import type { Codec } from '../common/codecs/codec.js'
import { checkPageOptions, checkRangeOptions } from '../common/options/options.js'
import type { BackendRanges, BackendScan, ScanRequest } from './backend.js'
import { encodeBounds, type BoundEncoder } from './bounds.js'
import type { OpenDatabase } from './open-database.js'
import { badToken, decodeToken, encodeToken } from './page-token.js'
import { runPlanned, runPlannedSync, type Planned } from './planned.js'
import { promised } from './promised.js'
import { KeyScan, type RangeScan } from './range-scan.js'
import { AsyncRange, drain, SyncRange } from './range.js'
import type { Page, PageOptions, Range, RangeOptions, RangeSync } from './types/index.js'

/** The ordered records behind a database or an index. `E` is what callers get for one. */
export interface RangeSource<E> {
  /** A page's token is good only for the source of this name. */
  readonly name: string
  readonly database: OpenDatabase
  readonly backendOf: () => BackendRanges
  readonly codec: BoundEncoder & {
    /** Decodes a scanned record's key into what `keys` returns. */
    readonly keys: Codec
    /** Whether a scan can safely be told to go on from these bytes, which anyone may have made up. */
    isPlace(place: Bytes): boolean
  }
  entriesOf(scan: BackendScan): RangeScan<E>
}

export function scanRequest(codec: BoundEncoder, options: RangeOptions<unknown>, keysOnly: boolean): ScanRequest {
  const { limit = Infinity, forUpdate = false } = options
  return { bounds: encodeBounds(codec, options), limit, forUpdate, keysOnly, after: undefined }
}

/** Collects a page from a scan of one entry more, which shows whether another page follows. */
class PageReader<E> {
  readonly scan: RangeScan<E>
  readonly page: Page<E> = { entries: [] }
  private readonly name: string
  private readonly limit: number
  private lastPlace: Bytes | undefined = undefined

  constructor(source: RangeSource<E>, options: PageOptions<unknown>) {
    const { name, codec } = source
    const txn = source.database.transactionOf(options)
    const after = options.after === undefined ? undefined : decodeToken(options.after, name)
    if (after && !codec.isPlace(after)) throw badToken(name)
    const request = { ...scanRequest(codec, options, false), limit: options.limit + 1, after }
    this.scan = source.entriesOf(source.backendOf().scan(txn, request))
    this.name = name
    this.limit = options.limit
  }

  add(entry: E): void {
    if (this.lastPlace) this.page.next = encodeToken(this.lastPlace, this.name)
    else if (this.page.entries.push(entry) === this.limit) this.lastPlace = this.scan.backend.lastPlace()
  }
}

/** The reads by range that databases and indexes share. */
export class ReadableHandle<E> {
  readonly #source: RangeSource<E>

  constructor(source: RangeSource<E>) {
    this.#source = source
  }

  range(options?: RangeOptions<unknown>): Range<E> {
    return new AsyncRange(this.#source.entriesOf(this.#scan(options, false)))
  }

  rangeSync(options?: RangeOptions<unknown>): RangeSync<E> {
    return new SyncRange(this.#source.entriesOf(this.#scan(options, false)))
  }

  keys(options?: RangeOptions<unknown>): Range<unknown> {
    return new AsyncRange(new KeyScan(this.#scan(options, true), this.#source.codec.keys))
  }

  keysSync(options?: RangeOptions<unknown>): RangeSync<unknown> {
    return new SyncRange(new KeyScan(this.#scan(options, true), this.#source.codec.keys))
  }

  count(options?: RangeOptions<unknown>): Promise<number> {
    return promised(() => runPlanned(this.#counting(options)))
  }

  countSync(options?: RangeOptions<unknown>): number {
    return runPlannedSync(this.#counting(options))
  }

  async page(options: PageOptions<unknown>): Promise<Page<E>> {
    const reader = new PageReader(this.#source, checkPageOptions(options))
    await drain(reader.scan, (entry) => reader.add(entry))
    return reader.page
  }

  pageSync(options: PageOptions<unknown>): Page<E> {
    const reader = new PageReader(this.#source, checkPageOptions(options))
    try {
      reader.scan.backend.expectAll?.()
      for (const entry of new SyncRange(reader.scan)) reader.add(entry)
      return reader.page
    } finally {
      reader.scan.end()
    }
  }

  #scan(options: RangeOptions<unknown> | undefined, keysOnly: boolean): BackendScan {
    const { database, backendOf, codec } = this.#source
    const checked = checkRangeOptions(options)
    return backendOf().scan(database.transactionOf(checked), scanRequest(codec, checked, keysOnly))
  }

  #counting(options: RangeOptions<unknown> | undefined): Planned<number> {
    const { database, backendOf, codec } = this.#source
    const checked = checkRangeOptions(options)
    const txn = database.transactionOf(checked)
    const operation = backendOf().count(scanRequest(codec, checked, true))
    return { operation, txn, call: database.newCall(txn, checked.forUpdate) }
  }
}
