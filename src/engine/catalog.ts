import {
  DEFAULT_PAGE_BYTES,
  descriptorOf,
  differentIndex,
  indexPageBytes,
  type Descriptor,
  type IndexDescriptor,
} from '../storage/records/descriptor.js'
import { SecondaryIndex } from '../storage/indexes/secondary-index.js'
import { DatabaseFile } from '../storage/methods/database-file.js'
import { Keyspace } from '../storage/records/keyspace.js'
import { Batch, everyKey, MAX_BATCH_RECORDS, Span } from '../storage/records/span.js'
import type { StorageAccess } from '../storage/records/storage-access.js'
import { Bytes } from '../common/bytes.js'
import { ClowderError, codeOf } from '../common/errors.js'
import { quote } from '../common/printable.js'
import { databaseRemoved, FileState } from '../regions/buffer/file-table.js'
import { isNameTaken } from '../regions/buffer/own-files.js'
import { isSameDefinition } from '../common/options/index-definition.js'
import { Mode } from '../regions/lock/lock-layout.js'
import { WayOut } from '../regions/lock/way-out.js'
import { perform, type Steps } from '../runtime/memory/wait.js'
import { META_PAGE, TreeId } from '../storage/btree/meta-layout.js'
import { atomically, leavesEngineRunning } from '../regions/txn/atomically.js'
import { Role } from '../regions/txn/group-layout.js'
import { ownSettings, type Attempt, type Txn } from '../regions/txn/txn.js'
import type { DatabaseOptions, IndexDefinition } from '../api/types/index.js'
import { CATALOG_FILE, entryKeyOf, indexEntryKey, parseEntry, textBytes } from './catalog-entry.js'

export { CATALOG_FILE }

const INDEX_FILE = { type: 'btree', keyEncoding: 'binary', valueEncoding: 'binary' } as const

export interface IndexCreation {
  database: Descriptor
  name: string
  definition: IndexDefinition
  lockTimeoutMs: number
  /** Adds the entries of the records that exist, and marks the index as whole in `txn`. */
  build(index: IndexDescriptor, txn: Txn): Steps<void>
}

export const noSuchDatabase = (name: string): ClowderError =>
  new ClowderError('ENOENT', `there is no database named ${quote(name)}`)

/**
 * The databases and their indexes, in a B-tree of their own, changed in ordinary transactions. A data file that the
 * catalog does not name is deleted by the next checkpoint, which is all that makes creation and removal crash-safe.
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
    for (const descriptor of descriptors) {
      this.enter(descriptor, FileState.Live)
      files.replaceText(descriptor.fileId, JSON.stringify(descriptor))
    }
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
    const wanted = new Map<number, { state: FileState; text: string; entry: Descriptor }>()
    for (const [visibility, state] of [
      [transactions.everything, FileState.Reserved],
      [transactions.committed, FileState.Live],
    ] as const) {
      for (const entry of yield* this.list(visibility))
        wanted.set(entry.fileId, { state, text: JSON.stringify(entry), entry })
    }
    const isAnother = (fileId: number): boolean => {
      const { state, text, entry } = wanted.get(fileId)!
      if (files.stateOf(fileId) === FileState.Unused) return files.mayHaveBeenUsed(fileId)
      // Within an epoch, a removal is seen before the slot's next database is. So another name is a rename.
      const name = isNewEpoch ? entry.name : (descriptorOf(files, fileId)?.name ?? '')
      const known = name === entry.name ? text : JSON.stringify({ ...entry, name })
      return files.textOf(fileId) !== known || (files.isLive(fileId) && state === FileState.Reserved)
    }
    if (!isNewEpoch && [...wanted.keys()].some(isAnother)) return false
    for (const fileId of files.ids()) {
      const isGone = fileId !== CATALOG_FILE && (!wanted.has(fileId) || isAnother(fileId))
      if (isGone) files.setState(fileId, FileState.Unused)
    }
    for (const [fileId, { state, text, entry }] of wanted) {
      if (files.stateOf(fileId) < state || isNewEpoch) this.enter(entry, state)
      if (files.textOf(fileId) !== text) files.replaceText(fileId, text)
    }
    return true
  }

  /**
   * A step: completes the creations and removals that the replication group has acknowledged after their callers gave
   * up.
   */
  completeAcknowledged(safeEnd: number): void {
    while (this.inDoubt.length > 0 && this.inDoubt[0].end <= safeEnd) this.inDoubt.shift()!.complete()
  }

  /** Indexes too. */
  *list(visibility = this.storage.transactions.committed, span = everyKey()): Steps<Descriptor[]> {
    const descriptors = []
    const batch = new Batch()
    while (!span.isDone) {
      yield* this.entries.fill({ txn: undefined, visibility, forUpdate: false }, span, batch, MAX_BATCH_RECORDS)
      for (let index = 0; index < batch.count; index++) descriptors.push(parseEntry(batch.value(index)))
    }
    return descriptors
  }

  /** Those that are whole, in the order of their names. */
  *indexesOf({ fileId }: Descriptor): Steps<IndexDescriptor[]> {
    const span = new Span(indexEntryKey(fileId), indexEntryKey(fileId + 1), false)
    return (yield* this.list(undefined, span)) as IndexDescriptor[]
  }

  *find(name: string, txn?: Txn): Steps<Descriptor | undefined> {
    const value = new Bytes()
    const found = yield* perform(() => this.entries.get(txn, textBytes(name), txn !== undefined, value))
    return found ? parseEntry(value) : undefined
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
    yield* this.retrying('removeDatabase', lockTimeoutMs, (txn) =>
      this.change(txn, this.removeEntry(database, txn), (removed) => this.forget(removed)),
    )
  }

  /** The file and its id stay, so it waits for none of the database's users, and their handles go on working. */
  *rename(database: Descriptor, name: string, lockTimeoutMs: number): Steps<void> {
    const { files } = this.storage.pool
    const txn = yield* this.begin('renameDatabase', lockTimeoutMs)
    yield* this.change(txn, this.renameEntry(database, name, txn), (renamed) => {
      if (files.isLive(renamed.fileId)) files.replaceText(renamed.fileId, JSON.stringify(renamed))
    })
  }

  /**
   * The entry's transaction stays open while `build` fills the index and writers keep it up. So a crash, a restart or a
   * failover undoes the entry, and no half-built index is left. It does nothing if the same index exists.
   */
  *createIndex(creation: IndexCreation): Steps<void> {
    // It waits only for other changes to the catalog, and so as long as another build takes.
    const txn = yield* this.begin('createIndex', 0)
    const abandoned: Descriptor[] = []
    try {
      yield* this.change(txn, this.addIndex(creation, txn, abandoned), () => undefined)
    } finally {
      this.forget(abandoned)
    }
  }

  /** Waits for the database's writers and the index's readers. It does nothing if that index is gone. */
  *dropIndex(database: Descriptor, index: IndexDescriptor, lockTimeoutMs: number): Steps<void> {
    yield* this.retrying('dropIndex', lockTimeoutMs, (txn) =>
      this.change(txn, this.removeIndexEntry(database, index, txn), (removed) => this.forget(removed)),
    )
  }

  private nextFileId(pageBytes: number): number {
    const { dataFiles, files } = this.storage.pool
    return files.nextId(pageBytes, (fileId) => isNameTaken(dataFiles.directory, fileId))
  }

  private enter(descriptor: Descriptor, state: FileState): void {
    this.storage.pool.files.put(descriptor.fileId, state, JSON.stringify(descriptor), descriptor.index?.of)
  }

  private forget(removed: Descriptor[]): void {
    for (const { fileId } of removed) this.storage.pool.files.setState(fileId, FileState.Unused)
  }

  /** Keeps others from changing the database's set of indexes, or removing it. False if it has been removed. */
  private lockIndexes({ fileId }: Descriptor, txn: Txn): Steps<boolean> {
    return perform(() => {
      this.entries.lock(txn, indexEntryKey(fileId), Mode.Write)
      return this.storage.pool.files.isLive(fileId)
    })
  }

  /** Waits for the database's writers to finish, and runs `work` before the next one starts. */
  private *withoutWriters({ fileId }: Descriptor, lockTimeoutMs: number, work: () => void): Steps<void> {
    const { locks, transactions } = this.storage
    const step = (txn: Txn): void => {
      locks.zones.lockWhole(txn, fileId, Mode.Read)
      work()
    }
    yield* this.retrying('createIndex', lockTimeoutMs, (txn) =>
      atomically(
        transactions,
        txn,
        perform(() => step(txn)),
      ),
    )
  }

  /** False if it has given up. */
  private *outlastWriters(database: Descriptor, lockTimeoutMs: number): Steps<boolean> {
    try {
      yield* this.withoutWriters(database, lockTimeoutMs, () => undefined)
      return true
    } catch (error) {
      if (!leavesEngineRunning(error)) throw error
      return false
    }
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
    const existing = yield* this.find(name, txn)
    if (existing) return existing
    const {
      type = 'btree',
      keyEncoding = 'ordered',
      valueEncoding = 'msgpack',
      pageSize = DEFAULT_PAGE_BYTES,
    } = options
    const fileId = this.nextFileId(pageSize)
    const descriptor: Descriptor = { ...options, name, fileId, type, keyEncoding, valueEncoding, pageSize }
    // Loaded only here, since it would add to the start of every actor.
    if (type === 'hash') descriptor.hashSeed ??= process.getBuiltinModule('node:crypto').randomInt(2 ** 31)
    yield* this.addFile(descriptor, txn)
    return descriptor
  }

  /** If it fails, it adds the index to `abandoned` once no writer can be changing it. */
  private *addIndex(creation: IndexCreation, txn: Txn, abandoned: Descriptor[]): Steps<void> {
    const { database, name, definition, lockTimeoutMs } = creation
    if (!(yield* this.lockIndexes(database, txn))) throw databaseRemoved()
    const existing = (yield* this.indexesOf(database)).find((each) => each.name === name)?.index.definition
    if (existing && !isSameDefinition(existing, definition)) throw differentIndex(database.name, name, existing)
    if (existing) return
    const pageSize = indexPageBytes(database)
    const fileId = this.nextFileId(pageSize)
    const index = { ...INDEX_FILE, name, fileId, pageSize, index: { of: database.fileId, definition } }
    yield* this.addFile(index, txn)
    try {
      yield* this.withoutWriters(database, lockTimeoutMs, () => this.enter(index, FileState.Live))
      yield* creation.build(index, txn)
    } catch (error) {
      if (!leavesEngineRunning(error)) throw error
      const hasWriters = this.storage.pool.files.isLive(fileId)
      this.enter(index, FileState.Reserved)
      // Otherwise the file stays reserved until the next recovery.
      if (!hasWriters || (yield* this.outlastWriters(database, lockTimeoutMs))) abandoned.push(index)
      throw error
    }
  }

  private *addFile(descriptor: Descriptor, txn: Txn): Steps<void> {
    const { group, pool, forest } = this.storage
    const { fileId } = descriptor
    this.enter(descriptor, FileState.Reserved)
    try {
      // A client must learn that the slot's last database is gone, then of the new one, and only then get its pages.
      if (group.role === Role.Master) group.announce(0)
      yield* perform(() => this.entries.put(txn, entryKeyOf(descriptor), textBytes(JSON.stringify(descriptor))))
      yield* perform(() => forest.createFile(fileId))
    } catch (error) {
      pool.files.setState(fileId, FileState.Unused)
      throw error
    }
  }

  private *renameEntry({ name: from, fileId }: Descriptor, name: string, txn: Txn): Steps<Descriptor> {
    // In a fixed order, so that two renames cannot deadlock.
    for (const each of [from, name].sort()) yield* this.find(each, txn)
    const [source, target] = [yield* this.find(from, txn), yield* this.find(name, txn)]
    if (target?.fileId === fileId) return target
    if (source?.fileId !== fileId) throw noSuchDatabase(from)
    if (target) {
      const detail = `there is a database named ${quote(name)} already. Remove it first, or choose another name.`
      throw new ClowderError('DB_KEYEXIST', detail)
    }
    const renamed = { ...source, name }
    // In this order, a replica never sees the file without an entry.
    yield* perform(() => this.entries.put(txn, entryKeyOf(renamed), textBytes(JSON.stringify(renamed))))
    yield* perform(() => this.entries.delete(txn, entryKeyOf(source)))
    return renamed
  }

  private *removeEntry(database: Descriptor, txn: Txn): Steps<Descriptor[]> {
    if ((yield* this.find(database.name, txn))?.fileId !== database.fileId) return []
    yield* this.lockIndexes(database, txn)
    return yield* this.removeFiles([database, ...(yield* this.indexesOf(database))], txn)
  }

  private *removeIndexEntry(database: Descriptor, index: IndexDescriptor, txn: Txn): Steps<Descriptor[]> {
    yield* this.lockIndexes(database, txn)
    if (!(yield* this.indexesOf(database)).some(({ fileId }) => fileId === index.fileId)) return []
    yield* perform(() => this.storage.locks.zones.lockWhole(txn, database.fileId, Mode.Read))
    yield* perform(() => this.storage.locks.zones.lockWhole(txn, index.fileId, Mode.Write))
    yield* new SecondaryIndex(new DatabaseFile(this.storage, database), index).markDropped(txn)
    return yield* this.removeFiles([index], txn)
  }

  private *removeFiles(descriptors: Descriptor[], txn: Txn): Steps<Descriptor[]> {
    const { pool, locks } = this.storage
    for (const descriptor of descriptors) {
      yield* perform(() => locks.zones.lockWhole(txn, descriptor.fileId, Mode.Write))
      yield* perform(() => this.entries.delete(txn, entryKeyOf(descriptor)))
    }
    for (const { fileId } of descriptors.toReversed()) {
      // Those who wait for the lock must find the database removed. Yet its file has to stay until the commit is safe.
      pool.files.setState(fileId, FileState.Reserved)
      // An action with no lock may have missed the change of state. It holds the meta page's latch until it is logged,
      // so this waits for that latch.
      const meta = pool.frames.lookup(fileId, META_PAGE)
      if (meta !== 0) pool.awaitUnlatched(meta)
    }
    return descriptors
  }

  /** Runs `work`, which ends its transaction, again after a deadlock. It keeps its age, so that it cannot starve. */
  private *retrying(name: string, lockTimeoutMs: number, work: (txn: Txn) => Steps<unknown>): Steps<unknown> {
    for (let earlier: Attempt | undefined; ;) {
      const txn: Txn = yield* this.begin(name, lockTimeoutMs, earlier)
      try {
        return yield* work(txn)
      } catch (error) {
        if (codeOf(error) !== 'DB_LOCK_DEADLOCK') throw error
        earlier = { age: txn.age, contested: undefined }
      }
    }
  }

  private *begin(name: string, lockTimeoutMs: number, earlier?: Attempt): Steps<Txn> {
    yield* perform(() => this.storage.group.admitWriter())
    const settings = ownSettings(name, 'sync', { lockTimeoutMs, wayOut: WayOut.Catalog })
    return this.storage.transactions.begin(settings, undefined, earlier)
  }
}
