import type { IndexStat } from '../../api/types/database-stats.js'
import { Bytes } from '../../common/bytes.js'
import { readIndexKey } from '../../common/codecs/index-key.js'
import { describeKey } from '../../common/codecs/index.js'
import { ClowderError, codeOf } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { FileState } from '../../regions/buffer/file-table.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import { perform, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { MetaField, TreeId } from '../btree/meta-layout.js'
import type { DatabaseFile } from '../methods/database-file.js'
import type { IndexDescriptor } from '../records/descriptor.js'
import { Keyspace } from '../records/keyspace.js'
import { everyKey, type Reading } from '../records/span.js'
import { Rule } from '../records/tree-writer.js'
import { BUILT_KEY, EntryField, writeEntryValue, type IndexEntry } from './entry-layout.js'
import { EntryMaker } from './entry-maker.js'

const value = new Bytes()

export const noSuchIndex = (database: string, name: string): ClowderError =>
  new ClowderError('ENOENT', `${quote(database)} has no index named ${quote(name)}`)

/** A tree of an index's file. */
class IndexKeyspace extends Keyspace {
  private readonly missing: () => ClowderError

  constructor(file: DatabaseFile, { fileId, name }: IndexDescriptor, id: TreeId) {
    super(file.storage, file.storage.forest.tree(fileId, id), { locksKeys: id === TreeId.Records })
    this.missing = () => noSuchIndex(file.descriptor.name, name)
  }

  /** When a build fails, its file stays reserved until the writers that are in it have finished. */
  override checkLive(): void {
    if (this.storage.pool.files.stateOf(this.fileId) === FileState.Unused) throw this.missing()
  }
}

/** One index of a database. Methods that take a transaction are steps, for a caller that holds the record's lock. */
export class SecondaryIndex {
  readonly descriptor: IndexDescriptor
  readonly entries: Keyspace
  readonly maker: EntryMaker
  private readonly file: DatabaseFile
  private readonly state: Keyspace

  /** `file` is the database's. */
  constructor(file: DatabaseFile, descriptor: IndexDescriptor) {
    this.descriptor = descriptor
    this.entries = new IndexKeyspace(file, descriptor, TreeId.Records)
    this.maker = new EntryMaker(file, descriptor)
    this.file = file
    this.state = new IndexKeyspace(file, descriptor, TreeId.Counts)
  }

  /** For a reader, after it has read: writers leave an index behind as soon as its removal begins. */
  checkKeptUp(): void {
    const { storage, descriptor } = this.file
    if (!storage.pool.files.isLive(this.descriptor.fileId)) throw noSuchIndex(descriptor.name, this.descriptor.name)
  }

  /** A step. */
  isBuilt(visibility: Visibility): boolean {
    return this.state.read(visibility, undefined, BUILT_KEY, value) === true
  }

  markBuilt(txn: Txn): Outcome<boolean> {
    return this.state.put(txn, BUILT_KEY, BUILT_KEY)
  }

  /**
   * A replica's file table learns of a drop a moment after its readers can see later writes. This tells them at once.
   */
  *markDropped(txn: Txn): Steps<void> {
    try {
      yield* perform(() => this.state.delete(txn, BUILT_KEY))
    } catch (error) {
      // Dropping is the cure for a damaged index.
      if (codeOf(error) !== 'DB_CORRUPT') throw error
    }
  }

  /** Locks a unique entry. If another record has it, returns that record's key. */
  rivalFor(txn: Txn, entry: IndexEntry, recordKey: Bytes): Bytes | undefined {
    if (this.entries.get(txn, entry.key, true, value) !== true) return undefined
    const owner = new Bytes().append(value.view, EntryField.RecordKey, value.length - EntryField.RecordKey)
    return owner.compare(recordKey) === 0 ? undefined : owner
  }

  /** `rivalFor` has locked a unique entry. */
  add(txn: Txn, entry: IndexEntry, recordKey: Bytes): Outcome<boolean> {
    if (!entry.isUnique) this.entries.lock(txn, entry.key, Mode.Write)
    return this.entries.store(txn, entry.key, writeEntryValue(entry, recordKey, value), Rule.IfAbsent)
  }

  /** Until a build has reached a record, the record's entries are missing, and a unique one may be another's. */
  remove(txn: Txn, entry: IndexEntry, recordKey: Bytes): Outcome<boolean> {
    if (!entry.isUnique) return this.entries.delete(txn, entry.key)
    return !this.rivalFor(txn, entry, recordKey) && this.entries.erase(txn, entry.key)
  }

  /** Undefined if it is not whole in what the reader sees, or is dropped meanwhile. */
  *stat(reading: Reading): Steps<IndexStat | undefined> {
    try {
      if (!(yield* perform(() => this.isBuilt(reading.visibility)))) return undefined
      const pages = yield* perform(() => this.entries.tree.metaWord(MetaField.PageCount))
      return { entries: yield* this.entries.count(reading, everyKey()), pages, pageSize: this.descriptor.pageSize }
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined
      throw error
    }
  }

  conflict({ key }: IndexEntry, recordKey: Bytes, rival: Bytes): ClowderError {
    const { file } = this
    return new ClowderError(
      'DB_KEYEXIST',
      `${file.describeKey(recordKey)} and ${file.describeKey(rival)} in ${quote(file.descriptor.name)} would both have ` +
        `${describeKey(readIndexKey(key.buffer, 0, key.length))} in the unique index ${quote(this.descriptor.name)}. ` +
        'Change or delete one of them.',
    )
  }
}
