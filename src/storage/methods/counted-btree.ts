import type { Call } from '../records/call.js'
import type { Keyspace } from '../records/keyspace.js'
import type { Reading } from '../records/span.js'
import { Rule } from '../records/tree-writer.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../btree/meta-layout.js'
import type { IndexableMethod, RangeReader } from './access-method.js'
import type { DatabaseFile } from './database-file.js'
import { KeyRanges } from './key-ranges.js'
import { Numbering } from './numbering.js'
import type { RankWriter } from './rank-writer.js'

/** A B-tree with `recordNumbers`. */
export class CountedBtree implements IndexableMethod {
  readonly file: DatabaseFile
  readonly ranges: RangeReader
  private readonly records: Keyspace
  private readonly numbering: Numbering

  constructor(file: DatabaseFile) {
    this.file = file
    this.records = file.records
    this.ranges = new KeyRanges(file.records)
    this.numbering = new Numbering(file, file.unlocked(TreeId.Records))
  }

  get(call: Call): Outcome<boolean> {
    return this.records.lookUp(call)
  }

  getAt(call: Call): Steps<boolean> {
    const reading = this.records.readingOf(call.txn, call.forUpdate)
    return this.numbering.withNumbers(reading, (steady) => this.readAt(steady, call, call.recordNumber))
  }

  lock({ txn, key }: Call): void {
    this.numbering.beginWrite(txn!)
    this.records.lock(txn!, key, Mode.Write)
  }

  put(call: Call): Outcome<boolean> {
    return new Procedure(this.putCounted(this.numbering.beginWrite(call.txn!), call))
  }

  update(call: Call): Outcome<boolean> {
    return this.records.put(call.txn!, call.key, call.value, Rule.IfPresent)
  }

  delete(call: Call): Outcome<boolean> {
    return new Procedure(this.deleteCounted(this.numbering.beginWrite(call.txn!), call))
  }

  truncate({ txn }: Call): Steps<number> {
    return this.numbering.clear(txn!)
  }

  check(reading: Reading): Steps<string | undefined> {
    return this.numbering.check(reading)
  }

  *keptCount(reading: Reading): Steps<number> {
    return (yield* this.numbering.indexFor(reading).root()).weight
  }

  private *readAt(reading: Reading, call: Call, number: number): Steps<boolean> {
    const found = yield* this.numbering.indexFor(reading).select(number - 1)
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
