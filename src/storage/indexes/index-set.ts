import { ClowderError } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import type { FileTable } from '../../regions/buffer/file-table.js'
import type { DatabaseFile } from '../methods/database-file.js'
import { descriptorOf, type IndexDescriptor } from '../records/descriptor.js'
import type { Reading } from '../records/span.js'
import { noSuchIndex, SecondaryIndex } from './secondary-index.js'

/**
 * A database's indexes, as the file table has them. One is added only under a lock on the whole database. So a writer
 * that asks after it has locked its key gets every index that it must keep up, however old its handle is.
 */
export class IndexSet {
  private readonly file: DatabaseFile
  private readonly files: FileTable
  private readonly fileId: number
  private revision = 0
  private indexes: readonly SecondaryIndex[] = []

  constructor(file: DatabaseFile) {
    this.file = file
    this.files = file.storage.pool.files
    this.fileId = file.descriptor.fileId
  }

  /** Those that are being built too. */
  current(): readonly SecondaryIndex[] {
    const revision = this.files.indexRevision(this.fileId)
    if (revision !== this.revision) this.load(revision)
    return this.indexes
  }

  /** A step: the index of this name, which must be whole in what the reader sees. */
  forReading(name: string, { txn, visibility }: Reading): SecondaryIndex {
    const { file } = this
    const { committed } = file.storage.transactions
    file.records.checkLive()
    const index = this.current().find(({ descriptor }) => descriptor.name === name)
    if (index?.isBuilt(visibility.snapshot ? visibility : committed)) return index
    if (!txn?.visibility.snapshot || !index?.isBuilt(committed)) throw noSuchIndex(file.descriptor.name, name)
    throw new ClowderError(
      'DB_SNAPSHOT_CONFLICT',
      `the index ${quote(name)} of ${quote(file.descriptor.name)} is newer than this transaction's snapshot. Run it again.`,
    )
  }

  private load(revision: number): void {
    const { file, files } = this
    const descriptors = files.indexesOf(this.fileId).flatMap((fileId) => descriptorOf(files, fileId) ?? [])
    this.indexes = descriptors.map((descriptor) => new SecondaryIndex(file, descriptor as IndexDescriptor))
    this.revision = revision
  }
}
