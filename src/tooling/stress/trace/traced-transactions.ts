import type { Backend, BackendTransaction, Beginning } from '../../../api/backend.js'
import { promised } from '../../../api/promised.js'
import type { CallKind, TracedCall, TracedTxn, Tracer } from './tracer.js'

const traced = new WeakMap<BackendTransaction, TracedTxn>()

export const tracedOf = (txn: BackendTransaction | undefined): TracedTxn | undefined => txn && traced.get(txn)

type Beginnings = Pick<Backend, 'begin' | 'beginAttempt' | 'beginAttemptSync'>

/**
 * Traces the transactions of one backend. A backend knows its own transactions when they come back as arguments, so
 * they are not wrapped: each gets methods of its own in front of those of its class.
 */
export class TracedTransactions implements Beginnings {
  /** By id, which `env.locks` takes as a locker. */
  readonly open = new Map<number, TracedTxn>()
  readonly #backend: Backend
  readonly #tracer: Tracer

  constructor(backend: Backend, tracer: Tracer) {
    this.#backend = backend
    this.#tracer = tracer
  }

  begin = (beginning: Beginning): BackendTransaction =>
    this.#begin(beginning, undefined, () => this.#backend.begin(beginning)) as BackendTransaction

  beginAttempt = (
    beginning: Beginning,
    failed?: BackendTransaction,
  ): BackendTransaction | Promise<BackendTransaction> =>
    this.#begin(beginning, failed, () => this.#backend.beginAttempt(beginning, failed))

  beginAttemptSync = (beginning: Beginning, failed?: BackendTransaction): BackendTransaction =>
    this.#begin(beginning, failed, () => this.#backend.beginAttemptSync(beginning, failed)) as BackendTransaction

  #begin(
    { settings: { name, isolation, noWait }, parent }: Beginning,
    failedAttempt: BackendTransaction | undefined,
    start: () => BackendTransaction | Promise<BackendTransaction>,
  ): BackendTransaction | Promise<BackendTransaction> {
    const failed = tracedOf(failedAttempt)
    const sites = failed?.sites ?? this.#tracer.sites()
    const isIndependent = !parent && isolation !== 'snapshot'
    const call: TracedCall = { kind: 'begin', record: { name: 'begin', sites }, isIndependent }
    const adopt = (txn: BackendTransaction): BackendTransaction => {
      call.txn = { id: txn.id, name, parent: tracedOf(parent), isolation, noWait, failed, sites }
      this.#intercept(txn, call.txn)
      return txn
    }
    return this.#tracer.runSync(call, () => {
      const begun = start()
      return begun instanceof Promise ? begun.then(adopt) : adopt(begun)
    })
  }

  #intercept(txn: BackendTransaction, subject: TracedTxn): void {
    const tracer = this.#tracer
    traced.set(txn, subject)
    this.open.set(txn.id, subject)
    /** These methods call each other, and only the outermost call is the program's. */
    let isInside = false
    const leave = (): void => {
      isInside = false
      if (txn.phase !== 'open') this.open.delete(txn.id)
    }
    const callOf = (kind: CallKind, name: string): TracedCall => {
      const sites = kind === 'lockAhead' ? undefined : tracer.sites()
      return { kind, txn: subject, record: { name, sites: sites?.length ? sites : subject.sites } }
    }
    const async =
      <A extends unknown[]>(kind: CallKind, name: string, method: (...args: A) => Promise<void> | void) =>
      (...args: A): Promise<void> => {
        const start = (): Promise<void> => promised(() => Promise.resolve(method.apply(txn, args)))
        if (isInside || txn.scope.isClosed) return start()
        return tracer.run(callOf(kind, name), () => {
          isInside = true
          return start().finally(leave)
        })
      }
    const blocking =
      <A extends unknown[]>(kind: CallKind, name: string, method: (...args: A) => void) =>
      (...args: A): void => {
        if (isInside) return method.apply(txn, args)
        tracer.runSync(callOf(kind, name), () => {
          isInside = true
          try {
            method.apply(txn, args)
          } finally {
            leave()
          }
        })
      }
    /* eslint-disable @typescript-eslint/unbound-method -- each is applied to `txn` */
    txn.commit = async('commit', 'commit', txn.commit)
    txn.commitSync = blocking('commit', 'commit', txn.commitSync)
    txn.abort = async('abort', 'abort', txn.abort)
    txn.abortSync = blocking('abort', 'abort', txn.abortSync)
    txn.abortWhenPossible = blocking('abort', 'abort', txn.abortWhenPossible)
    txn.prepare = async('other', 'prepare', txn.prepare)
    txn.prepareSync = blocking('other', 'prepare', txn.prepareSync)
    txn.lockAhead = async('lockAhead', 'lock', txn.lockAhead)
    txn.lockAheadSync = blocking('lockAhead', 'lock', txn.lockAheadSync)
    /* eslint-enable */
  }
}
