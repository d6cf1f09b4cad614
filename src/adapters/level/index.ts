import { AbstractLevel, type AbstractDatabaseOptions } from 'abstract-level'
import { isLocal } from '../../api/internals.js'
import type { Bytes } from '../../common/bytes.js'
import { ClowderError, invalid } from '../../common/errors.js'
import { describeValue } from '../../common/printable.js'
import type { Environment } from '../../api/types/index.js'
import { copyDeferredArguments, refuseTxn, withOwnBytes } from './arguments.js'
import { ChainedBatch } from './chained-batch.js'
import { EntryIterator } from './iterator.js'
import { openStorage, type StorageOptions } from './open.js'
import { LocalReader } from './local-reader.js'
import { SharedReader } from './shared-reader.js'
import { decode, type Reader, type Encoded, type Format } from './reader.js'
import { Scan, type ScanOptions } from './scan.js'
import { Snapshot } from './snapshot.js'
import type { Batch, Del, Put, WriteOptions } from './write-methods.js'
import { Writer, type Change } from './writer.js'

/** Those of `open` apply too, but `durability` is 'write' unless set, as in LevelDB. */
export interface ClowderLevelOptions<K = string, V = string> extends AbstractDatabaseOptions<K, V>, StorageOptions {
  /** The database's name in the environment; 'level' unless set. */
  database?: string
}

interface ReadOptions {
  valueEncoding: Format
  snapshot?: object
}

const MANIFEST = {
  encodings: { buffer: true, utf8: true },
  createIfMissing: true,
  errorIfExists: true,
  explicitSnapshots: true,
  has: true,
  getSync: true,
}

const CLEAR_BATCH = 1000

/** An abstract-level database over one B-tree of an environment. Any number of threads may open the same one. */
export class ClowderLevel<K = string, V = string> extends AbstractLevel<string | Buffer | Uint8Array, K, V> {
  readonly location: string
  readonly #name: string
  #opened: { env: Environment; reader: Reader; writer: Writer } | undefined
  /** The calls that `close` waits for. */
  readonly #pending = new Set<Promise<unknown>>()

  static {
    copyDeferredArguments(this.prototype)
  }

  constructor(location: string, options?: ClowderLevelOptions<K, V>) {
    if (typeof location !== 'string' || location === '') {
      throw invalid(`ClowderLevel needs the path of a directory, not ${describeValue(location)}`)
    }
    const { database = 'level', ...rest } = options ?? {}
    super(MANIFEST, rest)
    this.#name = database
    this.location = location
  }

  // abstract-level's declarations have no place for an implementation's own options.
  declare put: Put<K, V>
  declare del: Del<K>
  declare batch: Batch<this, K, V>

  /** For statistics, backups and profiles, while the database is open. */
  get environment(): Environment {
    return this.#parts.env
  }

  /** @internal */
  async _open(options: StorageOptions): Promise<void> {
    const { env, database } = await openStorage(this.location, this.#name, options)
    const reader = isLocal(env) ? new LocalReader(database) : new SharedReader(env, database)
    this.#opened = { env, reader, writer: new Writer(env, database) }
  }

  /** @internal */
  async _close(): Promise<void> {
    await Promise.allSettled(this.#pending)
    const opened = this.#opened
    this.#opened = undefined
    await opened?.env.close()
  }

  /** @internal */
  _getSync(key: Encoded, options: ReadOptions): Encoded | undefined {
    refuseTxn(options)
    const { reader } = this.#parts
    return reader.getSync(key, options.valueEncoding, Snapshot.viewOf(options.snapshot, reader))
  }

  /** @internal */
  async _get(key: Encoded, options: ReadOptions): Promise<Encoded | undefined> {
    return (await this._getMany([key], options))[0]
  }

  /** @internal */
  _getMany(keys: Encoded[], options: ReadOptions): Promise<Array<Encoded | undefined>> {
    return this.#track(
      this.#lookUp(keys, options, ({ buffer, length }) => decode(options.valueEncoding, buffer, 0, length)),
    )
  }

  /** @internal */
  async _has(key: Encoded, options: ReadOptions): Promise<boolean> {
    return (await this._hasMany([key], options))[0]
  }

  /** @internal */
  async _hasMany(keys: Encoded[], options: ReadOptions): Promise<boolean[]> {
    return (await this.#track(this.#lookUp(keys, options, () => true))).map(Boolean)
  }

  /** @internal */
  _put(key: Encoded, value: Encoded, options: WriteOptions): Promise<void> {
    return this._batch([{ type: 'put', key, value }], options)
  }

  /** @internal */
  _del(key: Encoded, options: WriteOptions): Promise<void> {
    return this._batch([{ type: 'del', key }], options)
  }

  /** @internal */
  _batch(changes: Change[], options: WriteOptions): Promise<void> {
    refuseTxn(options)
    changes.forEach(refuseTxn)
    return this.#track(this.#parts.writer.write(changes, Boolean(options.sync)))
  }

  /** @internal */
  _chainedBatch(): ChainedBatch {
    return new ChainedBatch(this)
  }

  /** @internal */
  _clear(options: ScanOptions & WriteOptions & { limit: number }): Promise<void> {
    refuseTxn(options)
    const { reader, writer } = this.#parts
    const range = { ...withOwnBytes(options), keyEncoding: 'buffer', keys: true, values: false } as const
    return this.#track(writer.deleteInTurn(keysOf(reader, range, options.limit), Boolean(options.sync)))
  }

  /** @internal */
  _iterator(options: ScanOptions): EntryIterator {
    return new EntryIterator(this, this.#parts.reader, options)
  }

  /** @internal */
  _snapshot(options: object): Snapshot {
    return new Snapshot(this.#parts.reader, options)
  }

  get #parts(): { env: Environment; reader: Reader; writer: Writer } {
    if (this.#opened) return this.#opened
    throw new ClowderError('LEVEL_DATABASE_NOT_OPEN', 'the database is not open. Await its open() first.')
  }

  #track<T>(call: Promise<T>): Promise<T> {
    const forget = (): boolean => this.#pending.delete(call)
    this.#pending.add(call)
    call.then(forget, forget)
    return call
  }

  async #lookUp<T>(keys: Encoded[], options: ReadOptions, convert: (value: Bytes) => T): Promise<Array<T | undefined>> {
    refuseTxn(options)
    const { reader } = this.#parts
    return reader.lookUp(keys, Snapshot.viewOf(options.snapshot, reader), convert)
  }
}

/** The keys of a range, a batch at a time. The snapshot is taken when the first batch is asked for. */
async function* keysOf(reader: Reader, options: ScanOptions, limit: number): AsyncGenerator<Buffer[]> {
  const scan = new Scan(reader, options)
  try {
    for (let left = limit < 0 ? Infinity : limit; left > 0;) {
      const pairs = await scan.take(Math.min(left, CLEAR_BATCH))
      if (pairs.length === 0) return
      yield pairs.map(([key]) => key as Buffer)
      left -= pairs.length
    }
  } finally {
    scan.close()
  }
}
