import { Bytes } from '../common/bytes.js'
import { indexKeyCodec, indexKeyEnd, readIndexKey } from '../common/codecs/index-key.js'
import { checkReadOptions } from '../common/options/options.js'
import { maxKeyBytes } from '../storage/btree/node-layout.js'
import { SCANNED_TRAILER_BYTES } from '../storage/indexes/entry-layout.js'
import type { Call } from '../storage/records/call.js'
import { indexPageBytes } from '../storage/records/descriptor.js'
import {
  asIs,
  type BackendDatabase,
  type BackendIndex,
  type BackendScan,
  type BackendTransaction,
  type Operation,
} from './backend.js'
import { pastPrefix, type KeyInterval } from './bounds.js'
import type { OpenDatabase } from './open-database.js'
import { promised } from './promised.js'
import { RangeScan } from './range-scan.js'
import { ReadableHandle } from './readable.js'
import type { RecordCodec } from './record-codec.js'
import type { IndexEntry, ReadOptions } from './types/index.js'

type Found = IndexEntry<unknown, unknown, unknown>

/**
 * Turns index keys into the stored bytes of bounds. It needs no definition, so a handle may be older than its index.
 */
class IndexCodec {
  readonly keys = indexKeyCodec
  private readonly maxBytes: number

  constructor(pageBytes: number) {
    this.maxBytes = maxKeyBytes(pageBytes)
  }

  /** One that is longer than any entry is cut and closed again, where it still falls between the same entries. */
  encodeBound(key: unknown, out = new Bytes()): Bytes {
    out.length = 0
    indexKeyCodec.encode(key, out)
    if (out.length <= this.maxBytes + 1) return out
    out.length = this.maxBytes + 1
    return out.appendByte(0)
  }

  encodePrefix(prefix: unknown): KeyInterval {
    const low = new Bytes()
    indexKeyCodec.encode(prefix, low)
    // Without the ends of the element and of the key, it can go on.
    low.length = Math.min(low.length - 2, this.maxBytes + 1)
    return { low, high: pastPrefix(prefix, low, 'ordered') }
  }

  isPlace({ length }: Bytes): boolean {
    return length > 0 && length <= this.maxBytes
  }
}

/** Decodes a record as an index's scan leaves it: its key from `start` to `end`, and then its value. */
function entryOf(codec: RecordCodec, source: Buffer, start: number, end: number, value: unknown): Found {
  const indexKey = readIndexKey(source, start, end)
  return { key: codec.keys.decode(source, indexKeyEnd(), end - SCANNED_TRAILER_BYTES), value, indexKey }
}

class IndexScan extends RangeScan<Found> {
  private readonly codec: RecordCodec

  constructor(backend: BackendScan, codec: RecordCodec) {
    super(backend)
    this.codec = codec
  }

  protected itemAt(index: number): Found {
    const { bytes, offsets } = this.batch
    const value = this.decode(this.codec.values, 2 * index + 1)
    return entryOf(this.codec, bytes.buffer, offsets[2 * index], offsets[2 * index + 1], value)
  }
}

/** An index's operations on one backend of its database. */
interface BoundIndex {
  readonly of: BackendDatabase
  readonly backend: BackendIndex
  readonly get: Operation<Found | undefined>
  readonly has: Operation<boolean>
}

function bindIndex({ backend: of, codec }: OpenDatabase, name: string): BoundIndex {
  const backend = of.index(name)
  const get = backend.operation('get', (found, { key, value }) =>
    found ? entryOf(codec, key.buffer, 0, key.length, codec.decodeValue(value)) : undefined,
  )
  return { of, backend, get, has: backend.operation('has', asIs) }
}

/** What callers hold of an index. Each call looks the index up by its name. */
export class IndexHandle extends ReadableHandle<Found> {
  readonly name: string
  readonly #database: OpenDatabase
  readonly #codec: IndexCodec
  #bound: BoundIndex | undefined = undefined

  constructor(database: OpenDatabase, name: string) {
    const { descriptor, codec: records } = database
    const codec = new IndexCodec(indexPageBytes(descriptor))
    super({
      name: `${descriptor.name}/${name}`,
      database,
      backendOf: () => this.#index.backend,
      codec,
      entriesOf: (scan) => new IndexScan(scan, records),
    })
    this.name = name
    this.#database = database
    this.#codec = codec
  }

  get(indexKey: unknown, options?: ReadOptions): Promise<Found | undefined> {
    return promised(() => this.#index.get.run(...this.#lookup(indexKey, options)))
  }

  getSync(indexKey: unknown, options?: ReadOptions): Found | undefined {
    return this.#index.get.runSync(...this.#lookup(indexKey, options))
  }

  has(indexKey: unknown, options?: ReadOptions): Promise<boolean> {
    return promised(() => this.#index.has.run(...this.#lookup(indexKey, options)))
  }

  hasSync(indexKey: unknown, options?: ReadOptions): boolean {
    return this.#index.has.runSync(...this.#lookup(indexKey, options))
  }

  get #index(): BoundIndex {
    const database = this.#database
    return this.#bound?.of === database.backend ? this.#bound : (this.#bound = bindIndex(database, this.name))
  }

  #lookup(indexKey: unknown, options: ReadOptions | undefined): [BackendTransaction | undefined, Call] {
    const checked = checkReadOptions(options)
    const txn = this.#database.transactionOf(checked)
    const call = this.#database.newCall(txn, checked.forUpdate)
    this.#codec.encodeBound(indexKey, call.key)
    return [txn, call]
  }
}
