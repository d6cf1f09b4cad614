import { DEFAULT_PAGE_BYTES, type Descriptor } from '../storage/records/descriptor.js'
import { Keyspace } from '../storage/records/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span } from '../storage/records/span.js'
import type { StorageAccess } from '../storage/records/storage-access.js'
import { Bytes } from '../common/bytes.js'
import { ClowderError, codeOf, corrupt } from '../common/errors.js'
import { quote } from '../common/printable.js'
import { dataFileName, fileSlotOf, makeFileId, pageBytesOf } from '../regions/buffer/file-id.js'
import { FileState } from '../regions/buffer/file-table.js'
import { checkDatabaseOptions } from '../common/options/options.js'
import { Mode } from '../regions/lock/lock-layout.js'
import { WayOut } from '../regions/lock/way-out.js'
import { perform, type Steps } from '../runtime/memory/wait.js'
import { META_PAGE, TreeId } from '../storage/btree/meta-layout.js'
import { atomically } from '../regions/txn/atomically.js'
import { Role } from '../regions/txn/group-layout.js'
import type { Txn, TxnSettings } from '../regions/txn/txn.js'
import type { DatabaseOptions } from '../api/types/index.js'

export const CATALOG_FILE = makeFileId(1, 0, DEFAULT_PAGE_BYTES)

export const noSuchDatabase = (name: string): ClowderError =>
  new ClowderError('ENOENT', `there is no database named ${quote(name)}`)

const textBytes = (text: string): Bytes => Bytes.from(Buffer.from(text))

function parse(value: Bytes): Descriptor {
  try {
    const descriptor = JSON.parse(value.content().toString()) as Descriptor
    const { name, fileId, hashSeed: _seed, ...options } = descriptor
    const { type, keyEncoding, valueEncoding, pageSize } = checkDatabaseOptions(options)
    const isFile = (fileId | 0) === fileId && fileId > 0 && fileSlotOf(fileId) > 0 && pageBytesOf(fileId) === pageSize
    if (typeof name === 'string' && isFile && type && keyEncoding && valueEncoding) return descriptor
  } catch {
    // Whatever is wrong with it, the way out is the same.
  }
  throw corrupt(`an entry of the catalog, in ${dataFileName(CATALOG_FILE)}, describes no database`)
}

/**
 * The databases by name, in a B-tree of their own, changed in ordinary transactions. A data file that the catalog
 * does not name is deleted by the next checkpoint, which is all that makes creation and removal crash-safe.
 */
export class Catalog {
  private readonly storage: StorageAccess
  private readonly entries: Keyspace
  private readonly inDoubt: Array<{ end: number; complete: () => void }> = []

  constructor(storage: StorageAccess) {
    this.storage = storage
    this.entries = new Keyspace(storage, storage.forest.tree(CATALOG_FILE, TreeId.Records))
  }

  /** Makes the file table say what the catalog does. */
  *publish(): Steps<Descriptor[]> {
    const { files } = this.storage.pool
    files.put(CATALOG_FILE, FileState.Live, '')
    const descriptors = yield* this.list()
    const live = new Set([CATALOG_FILE, ...descriptors.map(({ fileId }) => fileId)])
    for (const fileId of files.ids()) if (!live.has(fileId)) files.setState(fileId, FileState.Unused)
    for (const descriptor of descriptors) files.put(descriptor.fileId, FileState.Live, JSON.stringify(descriptor))
    return descriptors
  }

  /**
   * The same on a client, which must also keep the files that the master is still creating or removing.
   * False, with nothing changed, if the master has reused a file id: only a new epoch makes that safe.
   */
  *follow(isNewEpoch: boolean): Steps<boolean> {
    const { pool, transactions } = this.storage
    const { files } = pool
    if (isNewEpoch) files.put(CATALOG_FILE, FileState.Live, '')
    const wanted = new Map<number, { state: FileState; text: string }>()
    for (const [visibility, state] of [
      [transactions.everything, FileState.Reserved],
      [transactions.committed, FileState.Live],
    ] as const) {
      for (const entry of yield* this.list(visibility)) wanted.set(entry.fileId, { state, text: JSON.stringify(entry) })
    }
    const isAnother = (fileId: number): boolean => {
      const { state, text } = wanted.get(fileId)!
      if (files.stateOf(fileId) === FileState.Unused) return files.mayHaveBeenUsed(fileId)
      return files.textOf(fileId) !== text || (files.isLive(fileId) && state === FileState.Reserved)
    }
    if (!isNewEpoch && [...wanted.keys()].some(isAnother)) return false
    for (const fileId of files.ids()) {
      const isGone = fileId !== CATALOG_FILE && (!wanted.has(fileId) || isAnother(fileId))
      if (isGone) files.setState(fileId, FileState.Unused)
    }
    for (const [fileId, { state, text }] of wanted) {
      if (files.stateOf(fileId) < state || isNewEpoch) files.put(fileId, state, text)
    }
    return true
  }

  /** A step: completes the creations and removals that the replication group has acknowledged after their callers gave up. */
  completeAcknowledged(safeEnd: number): void {
    while (this.inDoubt.length > 0 && this.inDoubt[0].end <= safeEnd) this.inDoubt.shift()!.complete()
  }

  *list(visibility = this.storage.transactions.committed): Steps<Descriptor[]> {
    const descriptors = []
    const batch = new Batch()
    for (const span = new Span(undefined, undefined, false); !span.isDone;) {
      yield* this.entries.fill({ txn: undefined, visibility, forUpdate: false }, span, batch, MAX_BATCH_RECORDS)
      for (let index = 0; index < batch.count; index++) descriptors.push(parse(batch.value(index)))
    }
    return descriptors
  }

  *find(name: string, txn?: Txn): Steps<Descriptor | undefined> {
    const value = new Bytes()
    const found = yield* perform(() => this.entries.get(txn, textBytes(name), txn !== undefined, value))
    return found ? parse(value) : undefined
  }

  /** Returns the database that has the name by then, if another has created it first. */
  *create(name: string, options: DatabaseOptions, lockTimeoutMs: number): Steps<Descriptor> {
    const { files } = this.storage.pool
    const txn = yield* this.begin('openDatabase', lockTimeoutMs)
    return yield* this.change(txn, this.addEntry(name, options, txn), ({ fileId }) => {
      if (!files.isLive(fileId)) files.setState(fileId, FileState.Live)
    })
  }

  /** Waits for the transactions that use the database. */
  *remove(database: Descriptor, lockTimeoutMs: number): Steps<void> {
    const { files } = this.storage.pool
    const txn = yield* this.begin('removeDatabase', lockTimeoutMs)
    yield* this.change(txn, this.removeEntry(database, txn), (wasThere) => {
      if (wasThere) files.setState(database.fileId, FileState.Unused)
    })
  }

  /** Commits the work, and tells the file table through `complete` once the commit is final. */
  private *change<T>(txn: Txn, work: Steps<T>, complete: (result: T) => void): Steps<T> {
    let result!: T
    const noted = function* (): Steps<void> {
      result = yield* work
    }
    try {
      yield* atomically(this.storage.transactions, txn, noted())
    } catch (error) {
      if (codeOf(error) === 'DB_REP_UNKNOWN_OUTCOME') {
        this.inDoubt.push({ end: txn.commitEnd, complete: () => complete(result) })
      }
      throw error
    }
    complete(result)
    return result
  }

  private *addEntry(name: string, options: DatabaseOptions, txn: Txn): Steps<Descriptor> {
    const { group, pool, forest } = this.storage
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
    // Loaded only here, since it would add to the start of every actor.
    if (type === 'hash') descriptor.hashSeed = process.getBuiltinModule('node:crypto').randomInt(2 ** 31)
    pool.files.put(fileId, FileState.Reserved, JSON.stringify(descriptor))
    try {
      // A client must learn that the slot's last database is gone, then of the new one, and only then get its pages.
      if (group.role === Role.Master) group.announce(0)
      yield* perform(() => this.entries.put(txn, textBytes(name), textBytes(JSON.stringify(descriptor))))
      yield* perform(() => forest.createFile(fileId))
    } catch (error) {
      pool.files.setState(fileId, FileState.Unused)
      throw error
    }
    return descriptor
  }

  private *removeEntry({ name, fileId }: Descriptor, txn: Txn): Steps<boolean> {
    const { pool, locks } = this.storage
    if ((yield* this.find(name, txn))?.fileId !== fileId) return false
    yield* perform(() => locks.ranges.lockWhole(txn, fileId, Mode.Write))
    yield* perform(() => this.entries.delete(txn, textBytes(name)))
    // Those who wait for the lock must find it gone, yet the file has to stay until the commit is safe.
    pool.files.setState(fileId, FileState.Reserved)
    // An action that holds no lock, and has not seen that, holds the meta page's latch until it is in the log.
    const meta = pool.frames.lookup(fileId, META_PAGE)
    if (meta !== 0) pool.awaitUnlatched(meta)
    return true
  }

  private *begin(name: string, lockTimeoutMs: number): Steps<Txn> {
    yield* perform(() => this.storage.group.admitWriter())
    const settings: TxnSettings = {
      isolation: 'serializable',
      durability: 'sync',
      noWait: false,
      lockTimeoutMs,
      deadlineMs: Infinity,
      name,
      wayOut: WayOut.Catalog,
    }
    return this.storage.transactions.begin(settings)
  }
}
