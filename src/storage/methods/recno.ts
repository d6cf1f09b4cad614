import type { Call } from '../records/call.js'
import type { Keyspace } from '../records/keyspace.js'
import type { Reading } from '../records/span.js'
import { Rule } from '../records/tree-writer.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../btree/meta-layout.js'
import { numberKey, readNumberKey } from '../btree/number-key.js'
import type { KeyedMethod, MethodCursor, RangeReader } from './access-method.js'
import type { DatabaseFile } from './database-file.js'
import { KeyRanges } from './key-ranges.js'
import { KeyedCursor } from './keyed-cursor.js'
import { lockNumbering } from './numbering-lock.js'
import { numberAfter } from './record-number.js'
import { Tally } from './tally.js'

/** Records under fixed numbers. A hole is a number with no record. */
export class Recno implements KeyedMethod {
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

  /** Appenders take turns, so that one which aborts leaves no hole. */
  append(call: Call): Outcome<number> {
    lockNumbering(this.records, call.txn!, Mode.Write)
    return new Procedure(this.insertLast(call))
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

  cursor(): MethodCursor {
    return new KeyedCursor(this)
  }

  *keptCount(reading: Reading): Steps<number> {
    return (yield* this.tally.read(reading)).count
  }

  private *insertLast(call: Call): Steps<number> {
    const reading = { txn: call.txn, visibility: this.file.storage.transactions.everything, forUpdate: false }
    let number = (yield* this.tally.read(reading)).highest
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
