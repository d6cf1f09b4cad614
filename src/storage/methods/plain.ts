import { Mode } from '../../regions/lock/lock-layout.js'
import type { Outcome, Steps } from '../../runtime/memory/wait.js'
import type { Call } from '../records/call.js'
import type { Keyspace } from '../records/keyspace.js'
import { Rule } from '../records/tree-writer.js'
import type { IndexableMethod, RangeReader } from './access-method.js'
import type { DatabaseFile } from './database-file.js'
import { KeyRanges } from './key-ranges.js'

/** A B-tree or hash with one record for each key. The two differ only in their keyspace and their key format. */
export class Plain implements IndexableMethod {
  readonly file: DatabaseFile
  readonly ranges: RangeReader
  private readonly records: Keyspace

  constructor(file: DatabaseFile) {
    this.file = file
    this.records = file.records
    this.ranges = new KeyRanges(file.records)
  }

  get(call: Call): Outcome<boolean> {
    return this.records.lookUp(call)
  }

  lock({ txn, key }: Call): void {
    this.records.lock(txn!, key, Mode.Write)
  }

  put(call: Call): Outcome<boolean> {
    return this.records.store(call.txn!, call.key, call.value, call.noOverwrite ? Rule.IfAbsent : Rule.Always)
  }

  update(call: Call): Outcome<boolean> {
    return this.records.store(call.txn!, call.key, call.value, Rule.IfPresent)
  }

  delete(call: Call): Outcome<boolean> {
    return this.records.erase(call.txn!, call.key)
  }

  truncate(call: Call): Steps<number> {
    return this.records.clear(call.txn!)
  }
}
