import { Bytes } from '../../common/bytes.js'
import { ClowderError } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import type { Txn } from '../../regions/txn/txn.js'
import { TreeId } from '../../storage/btree/meta-layout.js'
import { Keyspace } from '../../storage/records/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span } from '../../storage/records/span.js'
import type { StorageAccess } from '../../storage/records/storage-access.js'
import { CATALOG_FILE } from '../catalog.js'

/** No name in UTF-8 starts with it, so a consumer never shares a lock with a database's entry. */
const KEY_PREFIX = 0xfe
const PLACE_BYTES = 8

export const noSuchConsumer = (name: string): ClowderError =>
  new ClowderError('ENOENT', `there is no consumer named ${quote(name)}`)

const keyOf = (name: string): Bytes => Bytes.from(Buffer.concat([Buffer.of(KEY_PREFIX), Buffer.from(name)]))

/**
 * Where each named consumer of a change feed has stopped. A place is a record in a second tree of the catalog's file,
 * so it is changed in transactions, and replicas and backups have it. No value is large, so each method is one step.
 */
export class Consumers {
  private readonly storage: StorageAccess
  private readonly places: Keyspace

  constructor(storage: StorageAccess) {
    this.storage = storage
    this.places = new Keyspace(storage, storage.forest.tree(CATALOG_FILE, TreeId.Counts))
  }

  /** In a transaction it takes the write lock. */
  placeOf(name: string, txn?: Txn): number | undefined {
    const value = new Bytes()
    return this.places.get(txn, keyOf(name), txn !== undefined, value) ? value.view.getFloat64(0, true) : undefined
  }

  store(txn: Txn, name: string, place: number): void {
    const value = new Bytes(PLACE_BYTES)
    value.length = PLACE_BYTES
    value.view.setFloat64(0, place, true)
    this.places.put(txn, keyOf(name), value)
  }

  remove(txn: Txn, name: string): boolean {
    return this.places.delete(txn, keyOf(name)) === true
  }

  /** As committed, in the order of their names. */
  list(): Array<{ name: string; place: number }> {
    const consumers = []
    const batch = new Batch()
    const { bytes, offsets } = batch
    const [low, high] = [KEY_PREFIX, KEY_PREFIX + 1].map((byte) => new Bytes().appendByte(byte))
    for (const span = new Span(low, high, false); !span.isDone;) {
      const reading = this.places.readingOf(undefined, false)
      this.storage.scanner.scan(this.places.tree, reading, span, batch, MAX_BATCH_RECORDS, undefined)
      for (let index = 0; index < batch.count; index++) {
        const name = bytes.buffer.toString('utf8', offsets[2 * index] + 1, offsets[2 * index + 1])
        consumers.push({ name, place: bytes.view.getFloat64(offsets[2 * index + 1], true) })
      }
    }
    return consumers
  }
}
