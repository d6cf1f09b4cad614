import { Bytes } from '../common/bytes.js'
import { ClowderError, invalid, type Lock } from '../common/errors.js'
import { describeValue } from '../common/printable.js'
import { keyCodecs } from '../common/codecs/index.js'
import { checkLockOptions, ENVIRONMENT_RULES } from '../common/options/options.js'
import { LockLimit } from '../regions/lock/lock-layout.js'
import { unknownLocker, type LockHandle, type OwnRequester } from '../regions/lock/own-locks.js'
import { Gate } from '../runtime/memory/control-layout.js'
import { perform, Procedure, type Outcome, type Steps } from '../runtime/memory/wait.js'
import { TxnWord } from '../regions/txn/txn-layout.js'
import type { DeadlockPolicy, LockManager, LockMode, LockObject, LockOptions, LockRequest } from './types/index.js'
import type { ActiveTxn } from './active-txn.js'
import type { Context } from './context.js'

/** A request's arguments. The object is encoded, and is the manager's reused buffer until the request has to wait. */
interface Get {
  locker: number
  object: Bytes
  mode: number
  options: LockOptions | undefined
}

const lostInRestart = (what: string): ClowderError =>
  new ClowderError('DB_RESTARTED', `${what} was lost when the engine restarted. Create a new locker.`)

function encodeObject(object: unknown, out: Bytes): Bytes {
  out.length = 0
  if (typeof object === 'string') keyCodecs.utf8.encode(object, out)
  else if (ArrayBuffer.isView(object)) keyCodecs.binary.encode(object, out)
  else throw invalid(`a lock's object must be a string or a Uint8Array, not ${describeValue(object)}`)
  if (out.length <= LockLimit.ObjectBytes) return out
  throw invalid(`a lock's object has ${out.length} bytes, and the limit is ${LockLimit.ObjectBytes}`)
}

/** `env.locks`. */
export class LockManagerHandle implements LockManager {
  readonly #context: Context
  /** The plain lockers that this handle has used. The table checks each against its id on every use. */
  readonly #lockers = new Map<number, OwnRequester>()
  #lastUsed: OwnRequester | undefined
  #get: Get = { locker: 0, object: new Bytes(), mode: 0, options: undefined }

  constructor(context: Context) {
    this.#context = context
    context.engine.thread.onNewEpoch.push(() => {
      this.#lockers.clear()
      this.#lastUsed = undefined
    })
  }

  createLocker(name?: string): number {
    if (name !== undefined && typeof name !== 'string')
      throw invalid(`a locker's name must be a string, not ${describeValue(name)}`)
    const { locks, transactions } = this.#context.engine
    return this.#context.step(() => {
      const id = transactions.table.takeLockerId()
      this.#remember(id, locks.table.lockers.openPlain(id, name))
      return id
    })
  }

  freeLocker(locker: number): void {
    this.#context.step(() => {
      if (this.#wasLostInRestart(locker) && this.#slotOf(locker) === undefined) return
      const { slot } = this.#requesterOf(locker, undefined)
      if (slot < LockLimit.FirstPlainLocker)
        throw invalid(`locker ${locker} is a transaction, which frees it when it ends`)
      this.#context.engine.locks.own.freeLocker(slot, locker, false)
      this.#lockers.delete(locker)
      this.#lastUsed = undefined
    })
  }

  async get(locker: number, object: LockObject, mode: LockMode, options?: LockOptions): Promise<Lock> {
    const outcome = this.#attemptGet(locker, object, mode, options, false)
    return (outcome instanceof Procedure
      ? this.#await(outcome, locker, options)
      : this.#context.resolved(outcome)) as unknown as Promise<Lock>
  }

  getSync(locker: number, object: LockObject, mode: LockMode, options?: LockOptions): Lock {
    const outcome = this.#attemptGet(locker, object, mode, options, true)
    return (outcome instanceof Procedure ? this.#block(outcome, locker) : outcome) as unknown as Lock
  }

  put(lock: Lock): void {
    this.#context.checkOpen()
    this.#context.engine.driver.call(this.#putStep, this.#handleOf(lock))
  }

  async vec(locker: number, requests: LockRequest[], options?: LockOptions): Promise<Array<Lock | undefined>> {
    return this.#await(this.#vec(locker, requests, options), locker, options)
  }

  vecSync(locker: number, requests: LockRequest[], options?: LockOptions): Array<Lock | undefined> {
    return this.#block(this.#vec(locker, requests, options), locker)
  }

  async detect(policy?: DeadlockPolicy): Promise<number> {
    this.#context.checkOpen()
    if (
      policy !== undefined &&
      ((policy as string) === 'manual' || !ENVIRONMENT_RULES.deadlockPolicy.accepts(policy))
    ) {
      throw invalid(`${describeValue(policy)} is not a deadlock policy`)
    }
    return this.#context.track(this.#context.session.ask('lock', 'detect', policy))
  }

  readonly #getStep = ({ locker, object, mode, options }: Get): Outcome<LockHandle> =>
    this.#context.engine.locks.own.get(this.#requesterOf(locker, options), object, mode)

  readonly #putStep = ({ entry, generation, epoch }: LockHandle): void => {
    const { locks, thread } = this.#context.engine
    if (epoch !== thread.epoch) throw lostInRestart('this lock')
    if (!locks.own.put(entry, generation, false)) throw invalid('this lock has already been released')
  }

  #attemptGet(
    locker: number,
    object: unknown,
    mode: LockMode,
    options: LockOptions | undefined,
    blocking: boolean,
  ): Outcome<LockHandle> {
    const { driver, locks } = this.#context.engine
    const get = this.#get
    this.#context.checkOpen()
    if (options !== undefined) checkLockOptions(options).signal?.throwIfAborted()
    get.locker = locker
    get.mode = locks.table.modes.indexOf(mode)
    get.options = options
    encodeObject(object, get.object)
    const outcome = driver.attempt(this.#getStep, get, Gate.Writing, blocking)
    if (outcome instanceof Procedure) this.#get = { ...get, object: new Bytes() }
    return outcome
  }

  #await<T>(procedure: Procedure<T>, locker: number, options: LockOptions | undefined): Promise<T> {
    const context = this.#context
    const signal = options?.signal ?? this.#transactionOf(locker)?.signal
    const outcome = context.await(procedure, context.interruptOf(signal), signal)
    return context.track(outcome.catch((error: unknown) => this.#fail(error, locker)))
  }

  #block<T>(procedure: Procedure<T>, locker: number): T {
    try {
      return this.#context.engine.driver.block(procedure)
    } catch (error) {
      return this.#fail(error, locker)
    }
  }

  /** A transaction that loses a deadlock over a lock of this kind runs again like any other, even if it catches this. */
  #fail(error: unknown, locker: number): never {
    this.#transactionOf(locker)?.noteRetryCause(error)
    throw error
  }

  #handleOf(lock: unknown): LockHandle {
    const handle = lock as Partial<LockHandle> | null | undefined
    if (handle?.instance === this.#context.engine.settings.instance) return handle as LockHandle
    throw invalid(`${describeValue(lock)} is not a lock of this environment`)
  }

  /** Requests are read now, but a bad one fails only in its turn, after those before it have taken effect. */
  #vec(locker: number, requests: LockRequest[], options: LockOptions | undefined): Procedure<Array<Lock | undefined>> {
    this.#context.checkOpen()
    checkLockOptions(options).signal?.throwIfAborted()
    if (!Array.isArray(requests)) throw invalid(`vec needs an array of requests, not ${describeValue(requests)}`)
    const steps = Array.from(requests, (request) => {
      try {
        return this.#stepOf(locker, request, options)
      } catch (error) {
        if (!(error instanceof ClowderError)) throw error
        return () => {
          throw error
        }
      }
    })
    return new Procedure(this.#runAll(locker, steps))
  }

  *#runAll(locker: number, steps: Array<() => Outcome<LockHandle | void>>): Steps<Array<Lock | undefined>> {
    const locks: Array<Lock | undefined> = []
    try {
      this.#requesterOf(locker, undefined)
      for (const step of steps) locks.push((yield* perform(step)) as Lock | undefined)
      return locks
    } catch (error) {
      throw error instanceof ClowderError ? Object.assign(error, { index: locks.length, locks }) : error
    }
  }

  #stepOf(locker: number, request: LockRequest, options: LockOptions | undefined): () => Outcome<LockHandle | void> {
    const { own, table } = this.#context.engine.locks
    switch ((request as LockRequest | undefined)?.op) {
      case 'get': {
        const { object, mode } = request as LockRequest & { op: 'get' }
        const get = { locker, object: encodeObject(object, new Bytes()), mode: table.modes.indexOf(mode), options }
        return () => this.#getStep(get)
      }
      case 'put': {
        const handle = this.#handleOf((request as LockRequest & { op: 'put' }).lock)
        return () => this.#putStep(handle)
      }
      case 'putAll':
        return () => own.putAll(this.#requesterOf(locker, undefined).slot, locker)
      case 'putObject': {
        const object = encodeObject((request as LockRequest & { op: 'putObject' }).object, new Bytes())
        return () => own.putObject(object)
      }
      default:
        throw invalid(`a request's op must be get, put, putAll or putObject, in ${describeValue(request)}`)
    }
  }

  #requesterOf(id: number, options: LockOptions | undefined): OwnRequester {
    const base = this.#lastUsed?.id === id && id !== undefined ? this.#lastUsed : this.#lookUp(id)
    if (options === undefined) return base
    const { slot, noWait, lockTimeoutMs, deadlineMs } = base
    return { id, slot, noWait: options.noWait ?? noWait, lockTimeoutMs: options.timeoutMs ?? lockTimeoutMs, deadlineMs }
  }

  #lookUp(id: number): OwnRequester {
    if (!Number.isSafeInteger(id) || id <= 0)
      throw invalid(`a locker is an id from createLocker or a transaction's, not ${describeValue(id)}`)
    const known = this.#lockers.get(id)
    if (known) return (this.#lastUsed = known)
    const txn = this.#transactionOf(id)?.txn
    if (txn?.epoch === this.#context.engine.thread.epoch) {
      return { id, slot: txn.slot, noWait: txn.noWait, lockTimeoutMs: txn.lockTimeoutMs, deadlineMs: txn.deadlineMs }
    }
    const slot = this.#slotOf(id)
    if (slot === undefined) throw this.#wasLostInRestart(id) ? lostInRestart(`locker ${id}`) : unknownLocker(id)
    return this.#remember(id, slot)
  }

  #remember(id: number, slot: number): OwnRequester {
    const requester = {
      id,
      slot,
      noWait: false,
      lockTimeoutMs: this.#context.defaults.lockTimeoutMs,
      deadlineMs: Infinity,
    }
    if (slot >= LockLimit.FirstPlainLocker) this.#lockers.set(id, requester)
    return requester
  }

  #slotOf(id: number): number | undefined {
    const { locks, transactions } = this.#context.engine
    const { lockers } = locks.table
    return [...lockers.plainSlots(), ...transactions.table.slots()].find((slot) => lockers.idOf(slot) === id)
  }

  #transactionOf(id: number): ActiveTxn | undefined {
    return (this.#context.open as ActiveTxn[]).findLast(({ txn }) => txn.id === id)
  }

  #wasLostInRestart(id: number): boolean {
    return (
      typeof id === 'number' &&
      id > 0 &&
      id <= this.#context.engine.transactions.table.double(TxnWord.LastIdBeforeRestart)
    )
  }
}
