import type { Bytes } from '../../common/bytes.js'
import { describeKey } from '../../common/codecs/index.js'
import { Sees } from '../../regions/txn/visibility.js'
import type { Steps } from '../../runtime/memory/wait.js'
import { HashTree } from '../btree/hash-tree.js'
import { TreeId } from '../btree/meta-layout.js'
import type { Descriptor } from '../records/descriptor.js'
import { Keyspace } from '../records/keyspace.js'
import { Batch, everyKey, MAX_BATCH_RECORDS, type Reading } from '../records/span.js'
import type { StorageAccess } from '../records/storage-access.js'
import { HashKeyspace } from './hash-keyspace.js'
import { KeyFormat } from './key-format.js'

function openRecords(storage: StorageAccess, descriptor: Descriptor, format: KeyFormat): Keyspace {
  const { fileId, type, duplicates, renumber, minKeysPerPage, fillFactor = 0 } = descriptor
  const id = type === 'hash' ? TreeId.Buckets : type === 'queue' ? TreeId.Queue : TreeId.Records
  const tree = storage.forest.tree(fileId, id)
  const options = {
    minRecordsPerPage: minKeysPerPage,
    lockLength: duplicates && (({ buffer, length }: Bytes) => format.keyPrefixEnd(buffer, 0, length)),
    locksKeys: !renumber,
  }
  return tree instanceof HashTree
    ? new HashKeyspace(storage, tree, fillFactor, options)
    : new Keyspace(storage, tree, options)
}

/** A database's stored records, on which its access method works. Making one reads nothing, so it needs no step. */
export class DatabaseFile {
  readonly storage: StorageAccess
  readonly descriptor: Descriptor
  readonly format: KeyFormat
  readonly records: Keyspace

  constructor(storage: StorageAccess, descriptor: Descriptor) {
    this.storage = storage
    this.descriptor = descriptor
    this.format = new KeyFormat(descriptor)
    this.records = openRecords(storage, descriptor, this.format)
  }

  /** One of the file's trees, for a caller that some other lock protects. It takes no lock of its own. */
  unlocked(id: TreeId): Keyspace {
    return new Keyspace(this.storage, this.storage.forest.tree(this.descriptor.fileId, id), { locksKeys: false })
  }

  /** A stored key, for a message. */
  describeKey({ buffer, length }: Bytes): string {
    return describeKey(this.format.codec.decode(buffer, 0, length))
  }

  *eachKey(reading: Reading, visit: (bytes: Bytes, start: number, end: number) => void): Steps<void> {
    const batch = new Batch()
    const { bytes, offsets } = batch
    for (const span = everyKey(); !span.isDone; yield) {
      yield* this.records.skim(reading, span, batch, MAX_BATCH_RECORDS)
      for (let index = 0; index < batch.count; index++) visit(bytes, offsets[2 * index], offsets[2 * index + 1])
    }
  }

  /** Runs reads that must agree with each other. A reader of whatever is committed gets a snapshot for them. */
  *steadily<T>(reading: Reading, work: (reading: Reading) => Steps<T>): Steps<T> {
    const { transactions } = this.storage
    this.records.checkLive()
    if (reading.visibility.sees !== Sees.Committed) return yield* work(reading)
    const visibility = transactions.takeSnapshot(reading.txn)
    try {
      return yield* work({ ...reading, visibility })
    } finally {
      transactions.snapshots.release(visibility.snapshot!)
    }
  }
}
