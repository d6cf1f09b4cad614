import {
  asIs,
  type BackendConsumer,
  type BackendCursor,
  type BackendDatabase,
  type BackendIndex,
  type BackendScan,
  type BackendTransaction,
  type BackendValueReader,
  type BackendValueWriter,
  type CursorResults,
  type DatabaseResults,
  type Finish,
  type Operation,
  type ScanRequest,
} from '../../api/backend.js'
import type { Increment } from '../../api/edits.js'
import type { CompactResult, ConsumeOptions, IndexDefinition } from '../../api/types/index.js'
import { Bytes } from '../../common/bytes.js'
import { nowMs } from '../../runtime/clock.js'
import { Edited, type Call } from '../../storage/records/call.js'
import type { Descriptor, IndexDescriptor } from '../../storage/records/descriptor.js'
import { copyPart, type Part } from '../frames.js'
import type { SessionClient } from './client.js'
import {
  exchangeOf,
  inOwnTransaction,
  Kind,
  readIn,
  RemoteOperation,
  remoteTxnOf,
  SingleRequestOperation,
  writeIn,
  type SingleRequest,
  type Work,
} from './operation.js'
import { rangeArguments, rangeParts, RemoteScan } from './scan.js'
import { query, type Answer, type Exchange } from './session.js'
import { RemoteValueReader, RemoteValueWriter } from './streams.js'
import type { RemoteTxn } from './transaction.js'

const numberOf = (txn: RemoteTxn | undefined): number => txn?.number ?? 0

/** Leaves the record that an answer has, if any, in the call. */
function takeRecord({ result, parts }: Answer, call: Call): unknown {
  if (parts.length === 0) return result
  const [key, value] = parts
  if (key) copyPart(key, call.key)
  if (value) copyPart(value, call.value)
  return result
}

/** A database in another process's engine. */
export class RemoteDatabase implements BackendDatabase {
  readonly client: SessionClient
  readonly descriptor: Descriptor
  readonly number: number

  constructor(client: SessionClient, descriptor: Descriptor, number: number) {
    this.client = client
    this.descriptor = descriptor
    this.number = number
  }

  operation<Name extends keyof DatabaseResults, R>(name: Name, finish: Finish<DatabaseResults[Name], R>): Operation<R> {
    const single = (request: SingleRequest<unknown>): Operation<R> =>
      new SingleRequestOperation(this.client, request as SingleRequest<DatabaseResults[Name]>, finish)
    if (name === 'edit') {
      const update = new RemoteOperation(this.client, Kind.WriteInTurn, this.update as Work<never>, finish)
      return this.editing(single(this.writing('increment')), update)
    }
    const isWrite = name === 'put' || name === 'delete' || name === 'append' || name === 'truncate'
    return single(isWrite ? this.writing(name) : this.reading(name))
  }

  cursor(): BackendCursor {
    const { client, number } = this
    function* move(name: keyof CursorResults, txn: RemoteTxn | undefined, call: Call): Exchange<boolean | number> {
      const isSearch = name === 'find' || name === 'findPair' || name === 'seek'
      const hasValue = name === 'findPair' || name === 'update'
      const parts = [isSearch ? call.key : undefined, hasValue ? call.value : undefined, cursor.place]
      const queryOf = (receipt: readonly [number, number]) =>
        query('cursor', number, numberOf(txn), name, call.forUpdate, ...receipt).with(parts)
      if (name === 'update' || name === 'delete') return (yield* writeIn(client, txn, queryOf)).result === 1
      const answer = yield readIn(txn, queryOf([0, 0]))
      if (answer.parts[2]) cursor.place = Bytes.from(answer.parts[2])
      return takeRecord(answer, call) as boolean | number
    }
    const cursor: BackendCursor = {
      place: undefined,
      operation: (name, finish) => {
        const kind = name === 'update' || name === 'delete' ? Kind.WriteInTurn : Kind.ReadInTurn
        return new RemoteOperation(client, kind, (txn, call) => move(name, txn, call) as Exchange<never>, finish)
      },
    }
    return cursor
  }

  scan(txn: BackendTransaction | undefined, request: ScanRequest, index?: string): BackendScan {
    return new RemoteScan(this.client, this.number, index, remoteTxnOf(txn), request)
  }

  count(request: ScanRequest, index?: string): Operation<number> {
    const { number } = this
    function* count(txn: RemoteTxn | undefined): Exchange<number> {
      const counting = query('count', number, numberOf(txn), ...rangeArguments(index, request))
      return (yield readIn(txn, counting.with(rangeParts(request)))).result as number
    }
    return new RemoteOperation(this.client, Kind.Read, count, asIs)
  }

  getMany<R>(keys: readonly Bytes[], finish: Finish<Array<Bytes | undefined>, R>): Operation<R> {
    const { number } = this
    function* get(txn: RemoteTxn | undefined, call: Call): Exchange<Array<Bytes | undefined>> {
      const { parts } = yield readIn(txn, query('getMany', number, numberOf(txn), call.forUpdate).with(keys))
      return parts.map((part) => part && Bytes.from(part))
    }
    return new RemoteOperation(this.client, Kind.Read, get, finish)
  }

  deleteRange(request: ScanRequest): Operation<number> {
    const { client, number } = this
    function* remove(txn: RemoteTxn | undefined): Exchange<number> {
      const [range, parts] = [rangeArguments(undefined, request), rangeParts(request)]
      const answer = yield* writeIn(client, txn, (receipt) =>
        query('deleteRange', number, numberOf(txn), ...range, ...receipt).with(parts),
      )
      return answer.result as number
    }
    return new RemoteOperation(client, Kind.Write, remove, asIs)
  }

  openValue(txn: BackendTransaction | undefined, call: Call): Promise<BackendValueReader | undefined> {
    return RemoteValueReader.open(this.client, this.number, remoteTxnOf(txn), call)
  }

  valueWriter(): BackendValueWriter {
    return new RemoteValueWriter(this.client, this.number, this.descriptor.pageSize)
  }

  consumer<R>(finish: Finish<boolean, R | undefined>): BackendConsumer<R> {
    const { client } = this
    // A caller that waits must not keep other writes from being sent, so it is not counted among them.
    const operationOf = (options: ConsumeOptions): Operation<R | undefined> => {
      options.signal?.throwIfAborted()
      const deadlineMs = options.timeoutMs === undefined ? undefined : nowMs() + options.timeoutMs
      const consume: Work<boolean> = (txn, call) =>
        txn
          ? this.consume(txn, call, options, deadlineMs)
          : inOwnTransaction(
              client,
              options.wait === true,
              (own) => this.consume(own, call, options, deadlineMs),
              options.signal,
            )
      return new RemoteOperation(client, options.wait ? Kind.Read : Kind.Write, consume, finish)
    }
    return {
      consume: (txn, options) => operationOf(options).run(txn, client.scope.takeCall()),
      consumeSync: (txn, options) => operationOf(options).runSync(txn, client.scope.takeCall()),
    }
  }

  index(index: string): BackendIndex {
    const { client, number } = this
    function* find(wantsRecord: boolean, txn: RemoteTxn | undefined, call: Call): Exchange<boolean> {
      const finding = query('readIndex', number, numberOf(txn), index, call.forUpdate, wantsRecord).with([call.key])
      return takeRecord(yield readIn(txn, finding), call) as boolean
    }
    return {
      operation: (name, finish) =>
        new RemoteOperation(client, Kind.Read, (txn, call) => find(name === 'get', txn, call), finish),
      scan: (txn, request) => this.scan(txn, request, index),
      count: (request) => this.count(request, index),
    }
  }

  listIndexes(): Promise<IndexDescriptor[]> {
    return this.client.ask(query('listIndexes', this.number))
  }

  listIndexesSync(): IndexDescriptor[] {
    return this.client.askSync(query('listIndexes', this.number))
  }

  createIndex(name: string, definition: IndexDefinition): Promise<void> {
    return this.client.ask(query('createIndex', this.number, name, definition))
  }

  createIndexSync(name: string, definition: IndexDefinition): void {
    this.client.askSync(query('createIndex', this.number, name, definition))
  }

  dropIndex(index: IndexDescriptor): Promise<void> {
    return this.client.ask(query('dropIndex', this.number, index))
  }

  dropIndexSync(index: IndexDescriptor): void {
    this.client.askSync(query('dropIndex', this.number, index))
  }

  compact(signal: AbortSignal | undefined): Promise<CompactResult> {
    return this.client.ask(query('compact', this.number, signal !== undefined).until(signal, this.client.scope))
  }

  compactSync(): CompactResult {
    return this.client.askSync(query('compact', this.number, false))
  }

  private reading(name: string): SingleRequest<unknown> {
    const hasKey = name === 'get' || name === 'has' || name === 'expiryOf'
    return {
      writes: false,
      queryOf: (txn, call) => {
        const reading = query('read', this.number, numberOf(txn), name, call.forUpdate, call.recordNumber)
        return hasKey ? reading.with([call.key]) : reading
      },
      resultOf: takeRecord,
    }
  }

  private writing(name: 'put' | 'delete' | 'append' | 'truncate' | 'increment'): SingleRequest<number | boolean> {
    const [hasKey, hasValue] = [name !== 'append' && name !== 'truncate', name === 'put' || name === 'append']
    return {
      writes: true,
      queryOf: (txn, { key, value, noOverwrite, expiresAt, edit }, receipt) => {
        const by = name === 'increment' ? (edit as Increment).by : undefined
        const parts: Part[] = [hasKey ? key : undefined, hasValue ? value : undefined]
        return query('write', this.number, numberOf(txn), name, noOverwrite, expiresAt, by, ...receipt).with(parts)
      },
      resultOf: ({ result }, { edit }) => {
        if (name === 'increment') (edit as Increment).adopt(result)
        return name === 'increment' || (hasKey ? result === 1 : (result as number))
      },
    }
  }

  /** The server adds by itself. A caller's own change runs here, between a read and a write. */
  private editing<R>(increment: Operation<R>, update: Operation<R>): Operation<R> {
    return {
      run: (txn, call) => (call.edit!.isCallers ? update : increment).run(txn, call),
      runSync: (txn, call) => (call.edit!.isCallers ? update : increment).runSync(txn, call),
    }
  }

  private readonly update: Work<boolean> = (txn, call) =>
    txn ? this.change(txn, call) : inOwnTransaction(this.client, false, (own) => this.change(own, call))

  private *change(txn: RemoteTxn, call: Call): Exchange<boolean> {
    const found = (yield* exchangeOf(this.client, this.reading('get'), txn, call)) as boolean
    txn.checkNotAborted()
    const edited = txn.lendTurn(() => call.edit!.run(found, call))
    if (edited === Edited.Replaced) return (yield* exchangeOf(this.client, this.writing('put'), txn, call)) as boolean
    if (edited === Edited.Deleted && found) yield* exchangeOf(this.client, this.writing('delete'), txn, call)
    return true
  }

  private *consume(txn: RemoteTxn, call: Call, options: ConsumeOptions, deadlineMs?: number): Exchange<boolean> {
    const { wait = false, signal } = options
    const timeoutMs = deadlineMs && Math.max(0, deadlineMs - nowMs())
    const consuming = query('consume', this.number, txn.number, wait, timeoutMs, signal !== undefined)
    if (signal) consuming.until(txn.signal ? AbortSignal.any([signal, txn.signal]) : signal)
    // A caller's own transaction may commit before it has the answer, and must have a receipt then.
    const answer = yield txn.own(consuming, txn.id !== 0)
    if (answer.result) txn.root.revision++
    return takeRecord(answer, call) as boolean
  }
}
