import { Procedure, type Steps } from '../../runtime/memory/wait.js'
import { IndexRanges } from '../../storage/indexes/index-ranges.js'
import type { IndexedMethod } from '../../storage/indexes/indexed-method.js'
import type { RangeMethod } from '../../storage/methods/access-method.js'
import { countRange } from '../../storage/methods/bulk.js'
import type { Call } from '../../storage/records/call.js'
import { Batch } from '../../storage/records/span.js'
import {
  asIs,
  type BackendIndex,
  type BackendScan,
  type Finish,
  type IndexResults,
  type Operation,
  type ScanRequest,
} from '../backend.js'
import type { ActiveTxn } from './active-txn.js'
import { Effect, type OperationSource } from './operation.js'
import { LocalScan } from './scan.js'

/** An index of a database in this process's engine. */
export class LocalIndex implements BackendIndex {
  private readonly source: OperationSource
  private readonly method: IndexedMethod
  private readonly name: string

  constructor(source: OperationSource, method: IndexedMethod, name: string) {
    this.source = source
    this.method = method
    this.name = name
  }

  operation<R>(name: keyof IndexResults, finish: Finish<boolean, R>): Operation<R> {
    return this.source.operationOf(Effect.Reads, (call) => new Procedure(this.first(call, name === 'has')), finish)
  }

  scan(active: ActiveTxn | undefined, request: ScanRequest): BackendScan {
    return new LocalScan(this.source, this.newReader(), active, request)
  }

  count({ bounds, limit }: ScanRequest): Operation<number> {
    const step = (call: Call): Procedure<number> => new Procedure(countRange(this.newReader(), call, bounds, limit))
    return this.source.operationOf(Effect.Reads, step, asIs)
  }

  private newReader(): RangeMethod {
    return { file: this.method.file, ranges: new IndexRanges(this.method, this.name) }
  }

  private *first(call: Call, skipsValue: boolean): Steps<boolean> {
    const batch = new Batch()
    batch.skipsValues = skipsValue
    yield* new IndexRanges(this.method, this.name).first(call, batch)
    if (batch.count > 0) batch.copyOut(0, call.key, call.value)
    return batch.count > 0
  }
}
