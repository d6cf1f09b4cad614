import { isRetryable, type BackendTransaction, type Finish, type Operation } from '../../api/backend.js'
import { invalid } from '../../common/errors.js'
import type { TxnSettings } from '../../regions/txn/txn.js'
import { nowMs, wallClockMs } from '../../runtime/clock.js'
import type { Call } from '../../storage/records/call.js'
import { Begun } from '../protocol.js'
import type { SessionClient } from './client.js'
import { NO_RECEIPT, type ReceiptName } from './lanes.js'
import { isLoss, query, type Answer, type Exchange, type Query } from './session.js'
import { RemoteTxn } from './transaction.js'

export const enum Kind {
  Read,
  Write,
  /** It sends a request after an answer, or needs the answer to the call before it. */
  ReadInTurn,
  WriteInTurn,
}

export type Work<T> = (txn: RemoteTxn | undefined, call: Call) => Exchange<T>

export function remoteTxnOf(txn: BackendTransaction | undefined): RemoteTxn | undefined {
  if (txn === undefined || txn instanceof RemoteTxn) return txn
  throw invalid(`transaction ${txn.id} runs in this process, and this handle still works through another`)
}

/** Runs one exchange of a database or a cursor: in its transaction, or else as a plain read or a lone write. */
export class RemoteOperation<T, R> implements Operation<R> {
  protected readonly client: SessionClient
  private readonly kind: Kind
  private readonly work: Work<T>
  protected readonly finish: Finish<T, R>

  constructor(client: SessionClient, kind: Kind, work: Work<T>, finish: Finish<T, R>) {
    this.client = client
    this.kind = kind
    this.work = work
    this.finish = finish
  }

  run(given: BackendTransaction | undefined, call: Call): Promise<R> {
    const { client, kind } = this
    const txn = remoteTxnOf(given)
    const exchange = this.exchange(txn, call)
    const bytes = kind === Kind.Read ? 0 : call.value.length
    if (txn) return txn.run(exchange, bytes, kind >= Kind.ReadInTurn)
    const run = (): Promise<R> => client.session.run(exchange)
    return client.scope.track(
      kind === Kind.Read || kind === Kind.ReadInTurn ? run() : client.loneWrites.run(run, bytes),
    )
  }

  runSync(given: BackendTransaction | undefined, call: Call): R {
    const txn = remoteTxnOf(given)
    return (txn ?? this.client.session).runSync(this.exchange(txn, call))
  }

  private *exchange(txn: RemoteTxn | undefined, call: Call): Exchange<R> {
    const finished = this.finish(yield* this.work(txn, call), call)
    this.client.scope.giveBack(call)
    return finished
  }
}

/** The work of an operation that is one request. Its key and value are in the call. */
export interface SingleRequest<T> {
  readonly writes: boolean
  queryOf(txn: RemoteTxn | undefined, call: Call, receipt: ReceiptName): Query
  resultOf(answer: Answer, call: Call): T
}

export function* exchangeOf<T>(
  client: SessionClient,
  request: SingleRequest<T>,
  txn: RemoteTxn | undefined,
  call: Call,
): Exchange<T> {
  const answer = request.writes
    ? yield* writeIn(client, txn, (receipt) => request.queryOf(txn, call, receipt))
    : yield readIn(txn, request.queryOf(txn, call, NO_RECEIPT))
  return request.resultOf(answer, call)
}

/**
 * Most calls are of this kind. An async one that can be sent at once does without the generators and the promises of an
 * exchange, which would cost as much as all the rest of it.
 */
export class SingleRequestOperation<T, R> extends RemoteOperation<T, R> {
  private readonly request: SingleRequest<T>

  constructor(client: SessionClient, request: SingleRequest<T>, finish: Finish<T, R>) {
    super(
      client,
      request.writes ? Kind.Write : Kind.Read,
      (txn, call) => exchangeOf(client, request, txn, call),
      finish,
    )
    this.request = request
  }

  override run(given: BackendTransaction | undefined, call: Call): Promise<R> {
    const { client, request } = this
    const { lanes, scope, session } = client
    const { writes } = request
    const txn = remoteTxnOf(given)
    const window = txn ? txn.calls : writes ? client.loneWrites : undefined
    if (window?.isOpen === false || txn?.hasFailed || session.callSites.isWanted) return super.run(given, call)
    const bytes = writes ? call.value.length : 0
    const receipt = writes && !txn ? lanes.take() : NO_RECEIPT
    const query = request.queryOf(txn, call, receipt)
    if (txn) txn.own(query, writes)
    else if (writes) query.writtenAtMs = wallClockMs()
    const end = (): void => {
      lanes.giveBack(receipt)
      window?.leave(bytes)
      if (!txn) scope.endCall()
    }
    const finished: Promise<R> = session.ask(query).then(
      (answer) => {
        try {
          const result = this.finish(request.resultOf(answer, call), call)
          scope.giveBack(call)
          return result
        } finally {
          end()
        }
      },
      (error: unknown) => {
        end()
        txn?.excuse(finished)
        throw error
      },
    )
    window?.enter(bytes)
    if (!txn) scope.beginCall()
    return finished
  }
}

export const readIn = (txn: RemoteTxn | undefined, query: Query): Query => (txn ? txn.own(query) : query)

export function* writeIn(
  client: SessionClient,
  txn: RemoteTxn | undefined,
  queryOf: (receipt: ReceiptName) => Query,
): Exchange<Answer> {
  if (txn) return yield txn.own(queryOf(NO_RECEIPT), true)
  const isSampled = client.session.callSites.samplesNext
  return yield* client.lanes.writeOnce((receipt) => queryOf(receipt).sampled(isSampled))
}

/**
 * For a write with no transaction that needs this thread between two of its steps. It runs again after a deadlock or a
 * restart, and is never applied twice.
 */
export function* inOwnTransaction<T>(
  client: SessionClient,
  isWaiting: boolean,
  work: (txn: RemoteTxn) => Exchange<T>,
  signal?: AbortSignal,
): Exchange<T> {
  const { defaults, txnTimeoutMs } = client.scope
  for (let failed: RemoteTxn | undefined; ;) {
    const deadlineMs = txnTimeoutMs === 0 || isWaiting ? Infinity : nowMs() + txnTimeoutMs
    const settings: TxnSettings = { ...defaults, deadlineMs }
    const txn = new RemoteTxn(client, { settings, parent: undefined, signal: undefined })
    txn.outlastsClose = !isWaiting
    // Its first request follows at once, and so keeps its place among the thread's other calls.
    client.session.tell(txn.beginning(Begun.Alone, failed))
    try {
      const result = yield* work(txn)
      txn.checkNotAborted()
      txn.phase = 'committing'
      yield* txn.committing()
      return result
    } catch (error) {
      if (txn.phase === 'open') yield* txn.aborting()
      if (isWaiting) client.scope.checkOpen()
      if (!isRetryable(error)) throw error
      // This waits for the next server, and fails if none comes.
      if (isLoss(error)) yield query('ping').until(signal, isWaiting ? client.scope : undefined)
      failed = txn
    }
  }
}
