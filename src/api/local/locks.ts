import { Bytes } from '../../common/bytes.js'
import { ClowderError, invalid, type Lock } from '../../common/errors.js'
import { describeValue } from '../../common/printable.js'
import { LockLimit } from '../../regions/lock/lock-layout.js'
import { unknownLocker, type LockHandle, type OwnRequester } from '../../regions/lock/own-locks.js'
import { StepMode } from '../../runtime/memory/driver.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import type { BackendLocks, EncodedLockRequest } from '../backend.js'
import type { DeadlockPolicy, LockMode, LockOptions } from '../types/index.js'
import type { ActiveTxn } from './active-txn.js'
import type { EngineClient } from './engine-client.js'
import { takeTurn } from './retry-history.js'

/** A request's arguments. One object is reused, until a request that has to wait keeps it. */
interface Get {
  locker: number
  object: Bytes
  mode: number
  options: LockOptions | undefined
}

export const lostInRestart = (what: string): ClowderError =>
  new ClowderError('DB_RESTARTED', `${what} was lost when the engine restarted. Create a new locker.`)

/** The lock table of this process's engine, for `env.locks`. */
export class LocalLocks implements BackendLocks {
  private readonly client: EngineClient
  /** The plain lockers that this handle has used. The table checks each against its id on every use. */
  private readonly lockers = new Map<number, OwnRequester>()
  private lastUsed: OwnRequester | undefined = undefined
  private nextGet: Get = { locker: 0, object: new Bytes(), mode: 0, options: undefined }

  constructor(client: EngineClient) {
    this.client = client
    client.onNewEpoch.push(() => {
      this.lockers.clear()
      this.lastUsed = undefined
    })
  }

  get object(): Bytes {
    return this.nextGet.object
  }

  createLocker(name: string | undefined): number {
    const { locks, transactions } = this.client.engine
    return this.client.step(() => {
      const id = transactions.table.takeLockerId()
      this.remember(id, locks.table.lockers.openPlain(id, name))
      return id
    })
  }

  freeLocker(locker: number): void {
    this.client.step(() => {
      if (this.wasLostInRestart(locker) && this.slotOf(locker) === undefined) return
      const { slot } = this.requesterOf(locker, undefined)
      if (slot < LockLimit.FirstPlainLocker)
        throw invalid(`locker ${locker} is a transaction, which frees it when it ends`)
      this.client.engine.locks.own.freeLocker(slot, locker, false)
      this.lockers.delete(locker)
      this.lastUsed = undefined
    })
  }

  get(locker: number, mode: LockMode, options: LockOptions | undefined): Promise<Lock> {
    const client = this.client
    const get = this.reusedGet(locker, mode, options)
    const outcome = client.engine.driver.attempt(this.getStep, get, StepMode.Once)
    if (!(outcome instanceof Procedure)) return client.resolved(outcome as unknown as Lock)
    this.nextGet = { ...get, object: new Bytes() }
    return this.await(outcome, locker, options) as unknown as Promise<Lock>
  }

  getSync(locker: number, mode: LockMode, options: LockOptions | undefined): Lock {
    return this.call(this.getStep, this.reusedGet(locker, mode, options), locker) as unknown as Lock
  }

  put(lock: Lock): void {
    this.client.engine.driver.call(this.putStep, this.handleOf(lock))
  }

  vec(locker: number, requests: EncodedLockRequest[], options?: LockOptions): Promise<Array<Lock | undefined>> {
    return this.await(this.procedureOf(locker, requests, options), locker, options)
  }

  vecSync(locker: number, requests: EncodedLockRequest[], options?: LockOptions): Array<Lock | undefined> {
    return this.call((procedure) => procedure, this.procedureOf(locker, requests, options), locker)
  }

  detect(policy: DeadlockPolicy | undefined): Promise<number> {
    return this.client.membership.ask('lock', 'detect', policy)
  }

  /** The locker's place in the table, or 0 if it is not one that this handle knows. */
  slotFor(locker: number): number {
    return this.lockers.get(locker)?.slot ?? this.transactionOf(locker)?.txn.slot ?? 0
  }

  private readonly getStep = ({ locker, object, mode, options }: Get): Outcome<LockHandle> => {
    const { engine } = this.client
    const requester = this.requesterOf(locker, options)
    const txn = requester.slot < LockLimit.FirstPlainLocker ? this.transactionOf(locker)?.txn : undefined
    if (txn?.awaitsTurn) takeTurn(engine, txn)
    return engine.locks.own.get(requester, object, mode)
  }

  private readonly putStep = ({ entry, generation, epoch }: LockHandle): void => {
    const { locks, thread } = this.client.engine
    if (epoch !== thread.epoch) throw lostInRestart('this lock')
    if (!locks.own.put(entry, generation, false)) throw invalid('this lock has already been released')
  }

  private reusedGet(locker: number, mode: LockMode, options: LockOptions | undefined): Get {
    const get = this.nextGet
    get.locker = locker
    get.mode = this.client.engine.locks.table.modes.indexOf(mode)
    get.options = options
    return get
  }

  private await<T>(procedure: Procedure<T>, locker: number, options: LockOptions | undefined): Promise<T> {
    const client = this.client
    const signal = options?.signal ?? this.transactionOf(locker)?.signal
    const outcome = client.await(procedure, client.interruptOf(signal), signal)
    return client.scope.track(outcome.catch((error: unknown) => this.fail(error, locker)))
  }

  private call<A, T>(step: (argument: A) => Outcome<T>, argument: A, locker: number): T {
    try {
      return this.client.engine.driver.call(step, argument)
    } catch (error) {
      return this.fail(error, locker)
    }
  }

  /**
   * A transaction that loses a deadlock over a lock of this kind runs again like any other, even if it catches this.
   */
  private fail(error: unknown, locker: number): never {
    this.transactionOf(locker)?.noteRetryCause(error)
    throw error
  }

  private handleOf(lock: unknown): LockHandle {
    const handle = lock as Partial<LockHandle> | null | undefined
    if (handle?.instance === this.client.engine.settings.instance) return handle as LockHandle
    throw invalid(`${describeValue(lock)} is not a lock of this environment`)
  }

  /** Requests are read now, but a bad one fails only in its turn, after those before it have taken effect. */
  private procedureOf(
    locker: number,
    requests: EncodedLockRequest[],
    options?: LockOptions,
  ): Procedure<Array<Lock | undefined>> {
    const steps = requests.map((request) => {
      try {
        return this.stepOf(locker, request, options)
      } catch (error) {
        if (!(error instanceof ClowderError)) throw error
        return () => {
          throw error
        }
      }
    })
    return new Procedure(this.runAll(locker, steps))
  }

  private *runAll(locker: number, steps: Array<() => Outcome<LockHandle | void>>): Steps<Array<Lock | undefined>> {
    const locks: Array<Lock | undefined> = []
    try {
      this.requesterOf(locker, undefined)
      for (const step of steps) locks.push((yield* perform(step)) as Lock | undefined)
      return locks
    } catch (error) {
      throw error instanceof ClowderError ? Object.assign(error, { index: locks.length, locks }) : error
    }
  }

  private stepOf(locker: number, request: EncodedLockRequest, options?: LockOptions): () => Outcome<LockHandle | void> {
    const { own, table } = this.client.engine.locks
    switch (request.op) {
      case 'get': {
        const get = { locker, object: request.object, mode: table.modes.indexOf(request.mode), options }
        return () => this.getStep(get)
      }
      case 'put': {
        const handle = this.handleOf(request.lock)
        return () => this.putStep(handle)
      }
      case 'putAll':
        return () => own.putAll(this.requesterOf(locker, undefined).slot, locker)
      case 'putObject':
        return () => own.putObject(request.object)
      case 'fail':
        throw request.error
    }
  }

  private requesterOf(id: number, options: LockOptions | undefined): OwnRequester {
    const base = this.lastUsed?.id === id && id !== undefined ? this.lastUsed : this.lookUp(id)
    if (options === undefined) return base
    const { slot, noWait, lockTimeoutMs, deadlineMs } = base
    return { id, slot, noWait: options.noWait ?? noWait, lockTimeoutMs: options.timeoutMs ?? lockTimeoutMs, deadlineMs }
  }

  private lookUp(id: number): OwnRequester {
    if (!Number.isSafeInteger(id) || id <= 0)
      throw invalid(`a locker is an id from createLocker or a transaction's, not ${describeValue(id)}`)
    const known = this.lockers.get(id)
    if (known) return (this.lastUsed = known)
    const txn = this.transactionOf(id)?.txn
    if (txn?.epoch === this.client.engine.thread.epoch) {
      return { id, slot: txn.slot, noWait: txn.noWait, lockTimeoutMs: txn.lockTimeoutMs, deadlineMs: txn.deadlineMs }
    }
    const slot = this.slotOf(id)
    if (slot === undefined) throw this.wasLostInRestart(id) ? lostInRestart(`locker ${id}`) : unknownLocker(id)
    return this.remember(id, slot)
  }

  private remember(id: number, slot: number): OwnRequester {
    const requester = {
      id,
      slot,
      noWait: false,
      lockTimeoutMs: this.client.scope.defaults.lockTimeoutMs,
      deadlineMs: Infinity,
    }
    if (slot >= LockLimit.FirstPlainLocker) this.lockers.set(id, requester)
    return requester
  }

  private slotOf(id: number): number | undefined {
    const { locks, transactions } = this.client.engine
    const { lockers } = locks.table
    return [...lockers.plainSlots(), ...transactions.table.slots()].find((slot) => lockers.idOf(slot) === id)
  }

  private transactionOf(id: number): ActiveTxn | undefined {
    return (this.client.open as ActiveTxn[]).findLast(({ txn }) => txn.id === id)
  }

  private wasLostInRestart(id: number): boolean {
    return typeof id === 'number' && id > 0 && id <= this.client.engine.transactions.table.lastIdBeforeRestart
  }
}
