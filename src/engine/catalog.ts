import { randomInt } from 'node:crypto'
import { DEFAULT_PAGE_BYTES, type Descriptor } from '../access/descriptor.js'
import { Keyspace } from '../access/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span } from '../access/span.js'
import type { Storage } from '../access/storage.js'
import { Bytes } from '../base/bytes.js'
import { ClowderError } from '../base/errors.js'
import { quote } from '../base/printable.js'
import { makeFileId } from '../buffer/file-id.js'
import { FileState } from '../buffer/file-table.js'
import { Mode } from '../lock/lock-layout.js'
import { perform, type Steps } from '../memory/wait.js'
import { TreeId } from '../tree/meta-layout.js'
import { atomically } from '../txn/atomically.js'
import type { Txn, TxnSettings } from '../txn/txn.js'
import type { DatabaseOptions } from '../types/index.js'

export const CATALOG_FILE = makeFileId(1, 0, DEFAULT_PAGE_BYTES)

export const noSuchDatabase = (name: string): ClowderError =>
  new ClowderError('ENOENT', `there is no database named ${quote(name)}`)

const textBytes = (text: string): Bytes => Bytes.from(Buffer.from(text))
const parse = (value: Bytes): Descriptor => JSON.parse(value.content().toString()) as Descriptor

/**
 * The databases by name, in a B-tree of their own, changed in ordinary transactions. A data file that the catalog
 * does not name is deleted by the next checkpoint, which is all that makes creation and removal crash-safe.
 */
export class Catalog {
  readonly #storage: Storage
  readonly #entries: Keyspace

  constructor(storage: Storage) {
    this.#storage = storage
    this.#entries = new Keyspace(storage, storage.forest.tree(CATALOG_FILE, TreeId.Records))
  }

  /** Makes the file table say what the catalog does. */
  *publish(): Steps<Descriptor[]> {
    const { files } = this.#storage.pool
    files.put(CATALOG_FILE, FileState.Live, '')
    const descriptors = yield* this.list()
    const live = new Set([CATALOG_FILE, ...descriptors.map(({ fileId }) => fileId)])
    for (const fileId of files.ids()) if (!live.has(fileId)) files.setState(fileId, FileState.Unused)
    for (const descriptor of descriptors) files.put(descriptor.fileId, FileState.Live, JSON.stringify(descriptor))
    return descriptors
  }

  *list(): Steps<Descriptor[]> {
    const descriptors = []
    const batch = new Batch()
    for (const span = new Span(undefined, undefined, false); !span.isDone;) {
      yield* this.#entries.fill(this.#entries.readingOf(undefined, false), span, batch, MAX_BATCH_RECORDS)
      for (let index = 0; index < batch.count; index++) descriptors.push(parse(batch.value(index)))
    }
    return descriptors
  }

  *find(name: string, txn?: Txn): Steps<Descriptor | undefined> {
    const value = new Bytes()
    const found = yield* perform(() => this.#entries.get(txn, textBytes(name), txn !== undefined, value))
    return found ? parse(value) : undefined
  }

  /** Returns the database that has the name by then, if another has created it first. */
  *create(name: string, options: DatabaseOptions, lockTimeoutMs: number): Steps<Descriptor> {
    const { pool, transactions } = this.#storage
    const txn = this.#begin('openDatabase', lockTimeoutMs)
    const descriptor = yield* atomically(transactions, txn, this.#addEntry(name, options, txn))
    if (!pool.files.isLive(descriptor.fileId)) pool.files.setState(descriptor.fileId, FileState.Live)
    return descriptor
  }

  /** Waits for the transactions that use the database. */
  *remove(database: Descriptor, lockTimeoutMs: number): Steps<void> {
    const { pool, transactions } = this.#storage
    const txn = this.#begin('removeDatabase', lockTimeoutMs)
    const wasThere = yield* atomically(transactions, txn, this.#removeEntry(database, txn))
    if (wasThere) pool.files.setState(database.fileId, FileState.Unused)
  }

  *#addEntry(name: string, options: DatabaseOptions, txn: Txn): Steps<Descriptor> {
    const { pool, forest } = this.#storage
    const existing = yield* this.find(name, txn)
    if (existing) return existing
    const {
      type = 'btree',
      keyEncoding = 'ordered',
      valueEncoding = 'msgpack',
      pageSize = DEFAULT_PAGE_BYTES,
    } = options
    const fileId = pool.files.nextId(pageSize)
    const descriptor: Descriptor = { ...options, name, fileId, type, keyEncoding, valueEncoding, pageSize }
    if (type === 'hash') descriptor.hashSeed = randomInt(2 ** 31)
    pool.files.put(fileId, FileState.Reserved, JSON.stringify(descriptor))
    try {
      yield* perform(() => forest.createFile(fileId))
      yield* perform(() => this.#entries.put(txn, textBytes(name), textBytes(JSON.stringify(descriptor))))
    } catch (error) {
      pool.files.setState(fileId, FileState.Unused)
      throw error
    }
    return descriptor
  }

  *#removeEntry({ name, fileId }: Descriptor, txn: Txn): Steps<boolean> {
    const { pool, locks } = this.#storage
    if ((yield* this.find(name, txn))?.fileId !== fileId) return false
    yield* perform(() => locks.ranges.lockWhole(txn, fileId, Mode.Write))
    yield* perform(() => this.#entries.delete(txn, textBytes(name)))
    // Those who wait for the lock must find it gone, yet the file has to stay until the commit is safe.
    pool.files.setState(fileId, FileState.Reserved)
    return true
  }

  #begin(name: string, lockTimeoutMs: number): Txn {
    const settings: TxnSettings = {
      isolation: 'serializable',
      durability: 'sync',
      noWait: false,
      lockTimeoutMs,
      deadlineMs: Infinity,
      name,
    }
    return this.#storage.transactions.begin(settings)
  }
}
