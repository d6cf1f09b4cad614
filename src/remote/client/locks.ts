import type { BackendLocks, EncodedLockRequest } from '../../api/backend.js'
import { lostInRestart } from '../../api/local/locks.js'
import type { DeadlockPolicy, LockMode, LockOptions } from '../../api/types/index.js'
import { Bytes } from '../../common/bytes.js'
import { errorToData, invalid, type Lock } from '../../common/errors.js'
import { describeValue } from '../../common/printable.js'
import type { LockHandle } from '../../regions/lock/own-locks.js'
import type { OpenTxn, SessionClient } from './client.js'
import { isLoss, query, type Exchange, type Query } from './session.js'

type Locks = Array<Lock | undefined>

/** What a thread's handles know of its lockers and locks, all of which end with their connection. */
export class LockHistory {
  /** The generation of each plain locker that has not been freed. */
  readonly lockers = new Map<number, number>()
  /** The last generation in which each run of the engine has granted a lock. */
  readonly instances = new Map<number, number>()
}

/** The lock table of another process's engine, for `env.locks`. */
export class RemoteLocks implements BackendLocks {
  readonly object = new Bytes()
  private readonly client: SessionClient
  private readonly history: LockHistory

  constructor(client: SessionClient, history: LockHistory) {
    this.client = client
    this.history = history
  }

  /** Whether only the session knows the locker, or that it has been lost. */
  knows(locker: number): boolean {
    return this.history.lockers.has(locker) || this.transactionOf(locker) !== undefined
  }

  hasLost(lock: unknown): boolean {
    const generation = this.history.instances.get((lock as LockHandle | undefined)?.instance ?? -1)
    return generation !== undefined && generation !== this.client.session.generation
  }

  /** For a locker of that id that has been made in some other way. */
  forget(locker: number): void {
    this.history.lockers.delete(locker)
  }

  createLocker(name: string | undefined): number {
    const { result, generation } = this.client.session.askSync(query('createLocker', this.client.handle, name))
    this.history.lockers.set(result as number, generation)
    return result as number
  }

  freeLocker(locker: number): void {
    try {
      this.client.session.askSync(this.of(locker, query('freeLocker', this.client.handle, locker)))
    } catch (error) {
      if (!isLoss(error)) throw error
    }
    this.forget(locker)
  }

  get(locker: number, mode: LockMode, options: LockOptions | undefined): Promise<Lock> {
    return this.client.scope.track(this.client.session.run(this.getting(locker, mode, options)))
  }

  getSync(locker: number, mode: LockMode, options: LockOptions | undefined): Lock {
    return this.client.session.runSync(this.getting(locker, mode, options))
  }

  put(lock: Lock): void {
    const { session, handle } = this.client
    try {
      session.askSync(query('putLock', handle, this.checked(lock)).on(session.generation))
    } catch (error) {
      throw isLoss(error) ? lostInRestart('this lock') : error
    }
  }

  vec(locker: number, requests: EncodedLockRequest[], options?: LockOptions): Promise<Locks> {
    return this.client.scope.track(this.client.session.run(this.requesting(locker, requests, options)))
  }

  vecSync(locker: number, requests: EncodedLockRequest[], options?: LockOptions): Locks {
    return this.client.session.runSync(this.requesting(locker, requests, options))
  }

  detect(policy: DeadlockPolicy | undefined): Promise<number> {
    return this.client.ask(query('detect', this.client.handle, policy))
  }

  private *getting(locker: number, mode: LockMode, given: LockOptions | undefined): Exchange<Lock> {
    const { signal = this.transactionOf(locker)?.signal, ...options } = given ?? {}
    const get = query('getLock', this.client.handle, locker, mode, options, signal !== undefined)
    return (yield* this.granting(locker, get.with([this.object.clone()]).until(signal))) as Lock
  }

  private *requesting(locker: number, requests: EncodedLockRequest[], given?: LockOptions): Exchange<Locks> {
    const { signal = this.transactionOf(locker)?.signal, ...options } = given ?? {}
    const described = requests.map((request) => this.describe(request))
    const vec = query('lockVec', this.client.handle, locker, described, options, signal !== undefined)
    const objects = requests.map((request) => ('object' in request ? request.object : undefined))
    return (yield* this.granting(locker, vec.with(objects).until(signal))) as Locks
  }

  private describe(request: EncodedLockRequest): unknown[] {
    try {
      if (request.op === 'fail') throw request.error
      return [request.op, request.op === 'put' ? this.checked(request.lock) : 'mode' in request && request.mode]
    } catch (error) {
      return ['fail', errorToData(error)]
    }
  }

  private *granting(locker: number, query: Query): Exchange<unknown> {
    const txn = this.transactionOf(locker)
    let locks: unknown
    try {
      locks = (yield this.of(locker, query).sampled(this.client.session.callSites.samplesNext)).result
      return locks
    } catch (error) {
      locks = (error as { locks?: Locks } | undefined)?.locks
      // A transaction that loses a deadlock over a lock of this kind runs again like any other.
      txn?.noteRetryCause(error)
      throw isLoss(error) && !txn ? lostInRestart(`locker ${locker}`) : error
    } finally {
      const lock = (Array.isArray(locks) ? locks.find(Boolean) : locks) as LockHandle | undefined
      if (lock) this.history.instances.set(lock.instance, query.generation)
    }
  }

  /** The next owner may give the same id to another locker, so a request never goes to that one. */
  private of(locker: number, query: Query): Query {
    const generation = this.transactionOf(locker)?.generation ?? this.history.lockers.get(locker)
    return query.on(generation ?? this.client.session.generation)
  }

  private checked(lock: unknown): LockHandle {
    const { entry, generation, epoch, instance } = Object(lock) as LockHandle
    if (this.hasLost(lock)) throw lostInRestart('this lock')
    if (typeof instance !== 'number') throw invalid(`${describeValue(lock)} is not a lock of this environment`)
    return { entry, generation, epoch, instance }
  }

  private transactionOf(id: number): OpenTxn | undefined {
    for (const txn of this.client.open) if (txn.id === id && id !== 0) return txn
    return undefined
  }
}
