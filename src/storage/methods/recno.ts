import type { Call } from '../records/call.js'
import { Keyspace } from '../records/keyspace.js'
import type { Reading } from '../records/span.js'
import { Rule } from '../records/tree-writer.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../btree/meta-layout.js'
import { numberKey, readNumberKey } from '../btree/number-key.js'
import { Btree } from './btree.js'
import { lockNumbering } from './numbering-lock.js'
import { numberAfter } from './record-number.js'
import { Tally } from './tally.js'

/** Records under fixed numbers. A hole is a number with no record. */
export class Recno extends Btree {
  private readonly counts = new Keyspace(this.storage, this.storage.forest.tree(this.records.fileId, TreeId.Counts), {
    locksKeys: false,
  })
  private readonly tally = new Tally(this.counts)

  /** Appenders take turns, so that one which aborts leaves no hole. */
  override append(call: Call): Outcome<number> {
    lockNumbering(this.records, call.txn!, Mode.Write)
    return new Procedure(this.insertLast(call))
  }

  override put(call: Call): Outcome<boolean> {
    return new Procedure(this.insertOrUpdate(call))
  }

  override delete(call: Call): Outcome<boolean> {
    return new Procedure(this.deleteCounted(call))
  }

  override *truncate(call: Call): Steps<number> {
    const count = yield* super.truncate(call)
    yield* this.counts.clear(call.txn!)
    return count
  }

  override *keptCount(reading: Reading): Steps<number> {
    return (yield* this.tally.read(reading)).count
  }

  private *insertLast(call: Call): Steps<number> {
    const reading = { txn: call.txn, visibility: this.storage.transactions.everything, forUpdate: false }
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
