import { isDeepStrictEqual } from 'node:util'
import type { Bytes } from '../../common/bytes.js'
import { invalid } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { compactDatabase } from '../../engine/compaction.js'
import { StepMode } from '../../runtime/memory/driver.js'
import { Procedure, repeatable } from '../../runtime/memory/wait.js'
import type { IndexedMethod } from '../../storage/indexes/indexed-method.js'
import type { AccessMethod, MethodCursor } from '../../storage/methods/access-method.js'
import { countRange, deleteRange, getMany } from '../../storage/methods/bulk.js'
import { editRecord } from '../../storage/methods/edit.js'
import { noProgress, type CompactionProgress } from '../../storage/methods/compaction.js'
import { openMethod } from '../../storage/open-method.js'
import type { Queue } from '../../storage/methods/queue.js'
import { statOf } from '../../storage/methods/stat.js'
import type { Call } from '../../storage/records/call.js'
import { descriptorOf, type Descriptor, type IndexDescriptor } from '../../storage/records/descriptor.js'
import {
  asIs,
  type BackendConsumer,
  type BackendCursor,
  type BackendDatabase,
  type BackendIndex,
  type BackendScan,
  type BackendValueReader,
  type BackendValueWriter,
  type CursorResults,
  type DatabaseResults,
  type Finish,
  type Operation,
  type ScanRequest,
} from '../backend.js'
import type { CompactResult, IndexDefinition } from '../types/index.js'
import type { ActiveTxn } from './active-txn.js'
import { checkEpoch, type Step } from './txn-steps.js'
import { Consumer } from './consumer.js'
import type { EngineClient } from './engine-client.js'
import { LocalIndex } from './index-backend.js'
import type { LoneWrites } from './lone-write.js'
import { Effect, LocalOperation, type OperationSource } from './operation.js'
import { takeTurn } from './retry-history.js'
import { LocalScan } from './scan.js'
import { LocalValueReader, LocalValueWriter } from './streams.js'

/** For each operation, its effect and its step. */
type StepTable<Results> = { [Name in keyof Results]: [Effect, Step<Results[Name]>] }

function databaseSteps(method: AccessMethod, mayWrite: () => boolean): StepTable<DatabaseResults> {
  return {
    get: [Effect.Reads, (call) => method.get(call)],
    has: [
      Effect.Reads,
      (call) => {
        call.skipsValue = true
        return method.get(call)
      },
    ],
    expiryOf: [Effect.Reads, (call) => (method as IndexedMethod).expiryOf(call)],
    getAt: [Effect.Reads, (call) => new Procedure(method.getAt!(call))],
    put: [Effect.Writes, (call) => method.put(call)],
    edit: [Effect.Writes, (call) => editRecord(method, call)],
    delete: [Effect.Writes, (call) => method.delete(call)],
    append: [Effect.Writes, (call) => method.append!(call)],
    truncate: [Effect.Writes, (call) => new Procedure(method.truncate(call))],
    stat: [Effect.Reads, () => new Procedure(statOf(method, false, mayWrite))],
    fastStat: [Effect.Reads, () => new Procedure(statOf(method, true, mayWrite))],
  }
}

function cursorStep(moves: MethodCursor, name: keyof CursorResults): [Effect, Step<boolean | number>] {
  switch (name) {
    case 'update':
    case 'delete':
      return [Effect.Writes, (call) => moves[name](call)]
    case 'find':
      return [Effect.Reads, (call) => new Procedure(moves.find(call, undefined))]
    case 'findPair': {
      // A move overwrites the call's value, and after a restart the step runs again.
      let wanted: Bytes | undefined
      return [Effect.Reads, (call) => new Procedure(moves.find(call, (wanted ??= call.value.clone())))]
    }
    default:
      return [Effect.Reads, (call) => new Procedure<boolean | number>(moves[name](call))]
  }
}

/** A database in this process's engine. */
export class LocalDatabase implements BackendDatabase, OperationSource {
  readonly client: EngineClient
  readonly descriptor: Descriptor
  readonly method: AccessMethod
  private readonly loneWrites: LoneWrites
  private readonly steps: StepTable<DatabaseResults>
  /** The last epoch in which the descriptor's file was known to be this database's. */
  private epoch = 0
  private tenancy: number

  constructor(client: EngineClient, loneWrites: LoneWrites, descriptor: Descriptor, readOnly: boolean) {
    const { engine, scope } = client
    this.client = client
    this.descriptor = descriptor
    this.tenancy = engine.pool.files.tenancyOf(descriptor.fileId)
    this.method = openMethod(engine, descriptor)
    this.loneWrites = loneWrites
    this.steps = databaseSteps(this.method, () => !readOnly && !scope.readOnly && engine.group.mayWrite)
  }

  operation<Name extends keyof DatabaseResults, R>(
    name: Name,
    finish: Finish<DatabaseResults[Name], R>,
  ): LocalOperation<DatabaseResults[Name], R> {
    const [effect, step] = this.steps[name]
    return this.operationOf(effect, step, finish)
  }

  cursor(): BackendCursor {
    const moves = this.method.cursor()
    return {
      get place() {
        return moves.place
      },
      set place(place) {
        moves.place = place
      },
      operation: <Name extends keyof CursorResults, R>(name: Name, finish: Finish<CursorResults[Name], R>) => {
        const [effect, step] = cursorStep(moves, name)
        return this.operationOf(effect, step as Step<CursorResults[Name]>, finish)
      },
    }
  }

  scan(active: ActiveTxn | undefined, request: ScanRequest): BackendScan {
    return new LocalScan(this, this.method, active, request)
  }

  count({ bounds, limit }: ScanRequest): Operation<number> {
    return this.operationOf(Effect.Reads, (call) => new Procedure(countRange(this.method, call, bounds, limit)), asIs)
  }

  getMany<R>(keys: readonly Bytes[], finish: Finish<Array<Bytes | undefined>, R>): Operation<R> {
    return this.operationOf(Effect.Reads, (call) => new Procedure(getMany(this.method, call, keys)), finish)
  }

  deleteRange(request: ScanRequest): Operation<number> {
    return this.deleteRangeThen(request, asIs)
  }

  deleteRangeThen<R>({ bounds, limit }: ScanRequest, finish: Finish<number, R>): Operation<R> {
    return this.operationOf(
      Effect.Writes,
      (call) => new Procedure(deleteRange(this.method, call, bounds, limit)),
      finish,
    )
  }

  openValue(active: ActiveTxn | undefined, call: Call): Promise<BackendValueReader | undefined> {
    return LocalValueReader.open(this, this.method, active, call)
  }

  valueWriter(): BackendValueWriter {
    return new LocalValueWriter(this, this.method)
  }

  consumer<R>(finish: Finish<boolean, R | undefined>): BackendConsumer<R> {
    return new Consumer(this, this.method as Queue, finish)
  }

  index(name: string): BackendIndex {
    return new LocalIndex(this, this.method as IndexedMethod, name)
  }

  async listIndexes(): Promise<IndexDescriptor[]> {
    return this.client.membership.ask('transaction', 'listIndexes', await this.checkedDescriptor())
  }

  async createIndex(name: string, definition: IndexDefinition): Promise<void> {
    const { membership, scope } = this.client
    return membership.ask(
      'transaction',
      'createIndex',
      await this.checkedDescriptor(),
      name,
      definition,
      scope.defaults.lockTimeoutMs,
    )
  }

  async dropIndex(index: IndexDescriptor): Promise<void> {
    const { membership, scope } = this.client
    return membership.ask(
      'transaction',
      'dropIndex',
      await this.checkedDescriptor(),
      index,
      scope.defaults.lockTimeoutMs,
    )
  }

  listIndexesSync(): IndexDescriptor[] {
    return this.client.membership.askSync('listIndexes', this.checkedDescriptorSync(Effect.Reads))
  }

  createIndexSync(name: string, definition: IndexDefinition): void {
    const { membership, scope } = this.client
    const descriptor = this.checkedDescriptorSync(Effect.Writes)
    membership.askSync('createIndex', descriptor, name, definition, scope.defaults.lockTimeoutMs)
  }

  dropIndexSync(index: IndexDescriptor): void {
    const { membership, scope } = this.client
    membership.askSync('dropIndex', this.checkedDescriptorSync(Effect.Writes), index, scope.defaults.lockTimeoutMs)
  }

  async compact(signal: AbortSignal | undefined, progress = noProgress()): Promise<CompactResult> {
    const interrupt = this.client.interruptOf(signal)
    const compaction = repeatable(() => this.compaction(progress, () => interrupt.aborted))
    const result = await this.client.await(compaction, interrupt, signal)
    if (!result) throw interrupt.reason
    return result
  }

  compactSync(): CompactResult {
    const start = (): Procedure<CompactResult | undefined> => this.compaction(noProgress(), () => false)
    return this.client.engine.driver.call(start, undefined, StepMode.Repeatable)!
  }

  operationOf<T, R>(effect: Effect, step: Step<T>, finish: Finish<T, R>): LocalOperation<T, R> {
    const { group, thread } = this.client.engine
    const checked: Step<T> = (call) => {
      const { txn } = call
      checkEpoch(txn, thread.epoch)
      if (this.epoch !== thread.epoch) this.checkSameFile()
      if (txn?.awaitsTurn) takeTurn(this.client.engine, txn)
      if (txn?.isReplica && (effect === Effect.Writes || call.forUpdate)) group.refuseWrite()
      return step(call)
    }
    return new LocalOperation(this.client, this.loneWrites, effect, checked, finish, this.descriptor.fileId)
  }

  /** A step. After a restart it starts over, and passes quickly over the pages that it has packed. */
  private compaction(progress: CompactionProgress, mustStop: () => boolean): Procedure<CompactResult | undefined> {
    this.checkSameFile()
    const { engine, scope } = this.client
    return new Procedure(
      compactDatabase(engine, this.descriptor.fileId, progress, mustStop, scope.defaults.lockTimeoutMs),
    )
  }

  private async checkedDescriptor(): Promise<Descriptor> {
    await this.client.engine.driver.run(repeatable(() => this.checkSameFile()))
    return this.descriptor
  }

  private checkedDescriptorSync(effect: Effect): Descriptor {
    const { driver, group } = this.client.engine
    const check = (): void => {
      this.checkSameFile()
      const deadlock = effect === Effect.Writes && group.selfDeadlock()
      if (deadlock) throw deadlock
    }
    driver.call(check, undefined, StepMode.Repeatable)
    return this.descriptor
  }

  /** After a restart, and above all after a site has taken its master's files, a file id may name another database. */
  private checkSameFile(): void {
    const { pool, thread } = this.client.engine
    const present = descriptorOf(pool.files, this.descriptor.fileId)
    const tenancy = pool.files.tenancyOf(this.descriptor.fileId)
    // A file that has been in the table all along is the same database, even if it has been renamed.
    const name = tenancy === this.tenancy ? present?.name : this.descriptor.name
    if (!isDeepStrictEqual(present, JSON.parse(JSON.stringify({ ...this.descriptor, name })))) {
      throw invalid(`${quote(this.descriptor.name)} has been removed or replaced. Call openDatabase again.`)
    }
    this.tenancy = tenancy
    this.epoch = thread.epoch
  }
}
