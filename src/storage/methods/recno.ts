import type { Call } from '../records/call.js'
import type { Keyspace } from '../records/keyspace.js'
import type { Reading } from '../records/span.js'
import { Rule } from '../records/tree-writer.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import type { Txn } from '../../regions/txn/txn.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../btree/meta-layout.js'
import { numberKey, readNumberKey } from '../btree/number-key.js'
import type { IndexableMethod, RangeReader } from './access-method.js'
import type { DatabaseFile } from './database-file.js'
import { KeyRanges } from './key-ranges.js'
import { numberAfter } from './record-number.js'
import { Tally } from './tally.js'

/** Records under fixed numbers. A hole is a number with no record. */
export class Recno implements IndexableMethod {
  readonly file: DatabaseFile
  readonly ranges: RangeReader
  private readonly records: Keyspace
  private readonly counts: Keyspace
  private readonly tally: Tally

  constructor(file: DatabaseFile) {
    this.file = file
    this.records = file.records
    this.ranges = new KeyRanges(file.records)
    this.counts = file.unlocked(TreeId.Counts)
    this.tally = new Tally(this.counts)
  }

  get(call: Call): Outcome<boolean> {
    return this.records.lookUp(call)
  }

  /** The caller holds the numbering lock. Appenders take turns, so that one which aborts leaves no hole. */
  append(call: Call): Outcome<number> {
    return new Procedure(this.insertLast(call))
  }

  lock({ txn, key }: Call): void {
    this.records.lock(txn!, key, Mode.Write)
  }

  put(call: Call): Outcome<boolean> {
    return new Procedure(this.insertOrUpdate(call))
  }

  update(call: Call): Outcome<boolean> {
    return this.records.put(call.txn!, call.key, call.value, Rule.IfPresent)
  }

  delete(call: Call): Outcome<boolean> {
    return new Procedure(this.deleteCounted(call))
  }

  *truncate(call: Call): Steps<number> {
    const count = yield* this.records.clear(call.txn!)
    yield* this.counts.clear(call.txn!)
    return count
  }

  *keptCount(reading: Reading): Steps<number> {
    return (yield* this.tally.read(reading)).count
  }

  *highestNumber(txn: Txn): Steps<number> {
    const reading = { txn, visibility: this.file.storage.transactions.everything, forUpdate: false }
    return (yield* this.tally.read(reading)).highest
  }

  private *insertLast(call: Call): Steps<number> {
    let number = yield* this.highestNumber(call.txn!)
    // A put may have taken the next number since.
    do numberKey((number = numberAfter(number)), call.key)
    while (!(yield* this.insert(call)))
    return number
  }

  private *insertOrUpdate(call: Call): Steps<boolean> {
    return (yield* this.insert(call)) || (!call.noOverwrite && (yield* perform(() => this.update(call))))
  }

  private *insert({ txn, key, value }: Call): Steps<boolean> {
    if (!(yield* perform(() => this.records.put(txn!, key, value, Rule.IfAbsent)))) return false
    return yield* this.tally.add(txn!, 1, readNumberKey(key.view, 0))
  }

  private *deleteCounted({ txn, key }: Call): Steps<boolean> {
    return (yield* perform(() => this.records.delete(txn!, key))) && (yield* this.tally.add(txn!, -1, 0))
  }
}
