import { isRetryable, type BackendTransaction, type Finish, type Operation } from '../../api/backend.js'
import { invalid } from '../../common/errors.js'
import type { TxnSettings } from '../../regions/txn/txn.js'
import { nowMs } from '../../runtime/clock.js'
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
  private readonly client: SessionClient
  private readonly kind: Kind
  private readonly work: Work<T>
  private readonly finish: Finish<T, R>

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
