import type { Call } from '../records/call.js'
import type { Descriptor } from '../records/descriptor.js'
import { Keyspace } from '../records/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span, successor, type Bounds, type Reading } from '../records/span.js'
import type { StorageAccess } from '../records/storage-access.js'
import { Rule } from '../records/tree-writer.js'
import type { Bytes } from '../../common/bytes.js'
import type { Outcome, Steps } from '../../runtime/memory/wait.js'
import { HashTree } from '../btree/hash-tree.js'
import { TreeId } from '../btree/meta-layout.js'
import { Sees } from '../../regions/txn/visibility.js'
import { CursorMoves } from './cursor-moves.js'
import { HashKeyspace } from './hash-keyspace.js'
import { KeyFormat } from './key-format.js'

export const everyKey = (reverse = false): Span => new Span(undefined, undefined, reverse)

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

/**
 * The plainest kind of database, a B-tree or hash with one record for each key. The other kinds change parts of it.
 * A call's key is a key prefix. Methods that return an `Outcome` are steps.
 */
export class Btree {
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

  get(call: Call): Outcome<boolean> {
    return this.records.get(call.txn, call.key, call.forUpdate, call.value)
  }

  /** False if the key exists and may not be overwritten. */
  put(call: Call): Outcome<boolean> {
    return this.records.put(call.txn!, call.key, call.value, call.noOverwrite ? Rule.IfAbsent : Rule.Always)
  }

  /** False if there is no record to replace. */
  update(call: Call): Outcome<boolean> {
    return this.records.put(call.txn!, call.key, call.value, Rule.IfPresent)
  }

  delete(call: Call): Outcome<boolean> {
    return this.records.delete(call.txn!, call.key)
  }

  /** Returns the new record's number. */
  append?(call: Call): Outcome<number>

  truncate(call: Call): Steps<number> {
    return this.records.clear(call.txn!)
  }

  cursor(): CursorMoves {
    return new CursorMoves(this)
  }

  spanOf(_reading: Reading, bounds: Bounds): Outcome<Span> {
    return this.spanBetween(bounds)
  }

  /** Of two bounds on one side, the tighter holds. */
  spanBetween({ gt, gte, lt, lte, reverse }: Bounds): Span {
    const lows = [gt && this.past(gt), gte].filter((key) => key !== undefined).sort((a, b) => b.compare(a))
    const highs = [lt, lte && this.past(lte)].filter((key) => key !== undefined).sort((a, b) => a.compare(b))
    return new Span(lows[0]?.clone(), highs[0]?.clone(), reverse)
  }

  /** The least record key after all with this key prefix. */
  past(keyPrefix: Bytes): Bytes {
    return successor(keyPrefix)
  }

  /** Refills the batch with keys and values that are ready to decode. */
  fill(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    return this.records.fill(reading, span, batch, max)
  }

  /** What finds one of `fill`'s records again, or where it was, whatever is written meanwhile. */
  placeOf(batch: Batch, index: number): Bytes {
    return batch.key(index)
  }

  moveBeyond(_reading: Reading, span: Span, place: Bytes): Outcome<void> {
    return span.moveBeyond(place)
  }

  /** How many records there are, for a kind that keeps count. */
  keptCount?(reading: Reading): Steps<number>

  /** For `verify`: what is wrong beyond the shape of the trees, if anything. */
  *check(reading: Reading): Steps<string | undefined> {
    const { hashSeed } = this.descriptor
    if (hashSeed === undefined && !this.keptCount) return undefined
    let count = 0
    let misplaced = 0
    yield* this.eachKey(reading, (bytes, start, end) => {
      count++
      if (hashSeed !== undefined && !this.format.hasItsHash(bytes, start, end)) misplaced++
    })
    if (misplaced > 0) return `${misplaced} records that are not under their key's hash`
    const kept = this.keptCount ? yield* this.keptCount(reading) : count
    return kept === count ? undefined : `a count of ${kept} records where there are ${count}`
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
