import type { Call } from '../records/call.js'
import { Keyspace } from '../records/keyspace.js'
import type { Reading } from '../records/span.js'
import { Rule } from '../records/tree-writer.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import type { RankWriter } from './rank-writer.js'
import { Ranked } from './ranked.js'

/** A B-tree with `recordNumbers`. */
export class CountedBtree extends Ranked {
  protected override readonly entries = new Keyspace(this.storage, this.records.tree, { locksKeys: false })

  /** Leaves the record in the call's key and value. */
  getAt(call: Call, number: number): Steps<boolean> {
    const reading = this.records.readingOf(call.txn, call.forUpdate)
    return this.withNumbers(reading, (steady) => this.readAt(steady, call, number))
  }

  override put(call: Call): Outcome<boolean> {
    return new Procedure(this.putCounted(this.beginWrite(call.txn!), call))
  }

  override update(call: Call): Outcome<boolean> {
    this.beginWrite(call.txn!)
    return super.update(call)
  }

  override delete(call: Call): Outcome<boolean> {
    return new Procedure(this.deleteCounted(this.beginWrite(call.txn!), call))
  }

  override *keptCount(reading: Reading): Steps<number> {
    return (yield* this.indexFor(reading).root()).weight
  }

  private *readAt(reading: Reading, call: Call, number: number): Steps<boolean> {
    const found = yield* this.indexFor(reading).select(number - 1)
    if (!found) return false
    call.key.assign(found.entry.key)
    const { visibility, txn, forUpdate } = reading
    return yield* perform(() => (forUpdate ? this.get(call) : this.records.read(visibility, txn, call.key, call.value)))
  }

  private *putCounted(index: RankWriter, { txn, key, value, noOverwrite }: Call): Steps<boolean> {
    if (!(yield* perform(() => this.records.put(txn!, key, value, Rule.IfAbsent)))) {
      return !noOverwrite && (yield* perform(() => this.records.put(txn!, key, value)))
    }
    yield* index.adjust(key, 1, 1)
    return true
  }

  private *deleteCounted(index: RankWriter, { txn, key }: Call): Steps<boolean> {
    if (!(yield* perform(() => this.records.delete(txn!, key)))) return false
    yield* index.adjust(key, -1, -1)
    return true
  }
}
