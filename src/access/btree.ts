import type { Bytes } from '../base/bytes.js'
import type { Outcome, Steps } from '../memory/wait.js'
import { TreeId } from '../tree/meta-layout.js'
import { maxKeyBytes } from '../tree/node-layout.js'
import type { Call } from './call.js'
import type { Descriptor } from './descriptor.js'
import { Keyspace } from './keyspace.js'
import { Span, successor } from './span.js'
import type { Storage } from './storage.js'
import { Rule } from './tree-writer.js'

/** A range's bounds, encoded. */
export interface Bounds {
  gt?: Bytes
  gte?: Bytes
  lt?: Bytes
  lte?: Bytes
  reverse: boolean
}

/** The plain B-tree: one record for each key, stored under that key. */
export class Btree {
  readonly records: Keyspace
  readonly maxKeyBytes: number

  constructor(storage: Storage, { fileId, pageSize, minKeysPerPage }: Descriptor) {
    const tree = storage.forest.tree(fileId, TreeId.Records)
    this.records = new Keyspace(storage, tree, { minRecordsPerPage: minKeysPerPage })
    this.maxKeyBytes = maxKeyBytes(pageSize)
  }

  get(call: Call): Outcome<boolean> {
    return this.records.get(call.txn, call.key, call.forUpdate, call.value)
  }

  /** False if the key exists and may not be overwritten. */
  put(call: Call): Outcome<boolean> {
    return this.records.put(call.txn!, call.key, call.value, call.noOverwrite ? Rule.IfAbsent : Rule.Always)
  }

  delete(call: Call): Outcome<boolean> {
    return this.records.delete(call.txn!, call.key)
  }

  truncate(call: Call): Steps<number> {
    return this.records.clear(call.txn!)
  }

  /** Of two bounds on one side, the tighter holds. */
  spanOf({ gt, gte, lt, lte, reverse }: Bounds): Span {
    const lows = [gt && successor(gt), gte].filter((key) => key !== undefined).sort((a, b) => b.compare(a))
    const highs = [lt, lte && successor(lte)].filter((key) => key !== undefined).sort((a, b) => a.compare(b))
    return new Span(lows[0], highs[0], reverse)
  }
}
