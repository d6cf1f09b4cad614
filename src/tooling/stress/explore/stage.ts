import { resolve } from 'node:path'
import type { Backend, BackendDatabase, BackendTransaction, Beginning } from '../../../api/backend.js'
import { EnvironmentHandle } from '../../../api/environment.js'
import type { ActiveTxn } from '../../../api/local/active-txn.js'
import { LocalBackend } from '../../../api/local/backend.js'
import { openHooks, type OpenHook } from '../../../api/open-hooks.js'
import { openTemporary } from '../../../api/open.js'
import type { Environment, EnvironmentOptions, LockOptions } from '../../../api/types/index.js'
import { ClowderError } from '../../../common/errors.js'
import type { Call } from '../../../storage/records/call.js'
import { overriding } from '../trace/overriding.js'
import { tracedEnvironment } from '../trace/traced-environment.js'
import type { Tracer } from '../trace/tracer.js'
import { ReusedCatalog } from './catalog.js'
import { EngineWaits, putOff, withTimeoutsPutOff } from './waits.js'

export interface Director extends Tracer {
  /** Asked once for each function that the engine may run again. True makes it do so. */
  provokesRetry(): boolean
}

/** A flush, which `close` ends with, is a round trip to an actor, and nothing here is meant to last. */
class UnflushedBackend extends LocalBackend {
  override async flush(): Promise<void> {}
}

/** The one temporary environment of an exploration. Each order gets new handles on it, and finds it empty. */
export class Stage {
  readonly catalog: ReusedCatalog
  readonly waits: EngineWaits
  readonly #env: Environment
  readonly #owner: LocalBackend
  readonly #options: EnvironmentOptions
  #director: Director | undefined = undefined
  #handles: Array<{ env: Environment; backend: LocalBackend }> = []
  readonly #lockers = new Set<number>()
  readonly #hook: OpenHook = (home, options) =>
    this.#director && resolve(home) === this.#env.home ? Promise.resolve(this.#handle(options)) : undefined

  private constructor(env: Environment, options: EnvironmentOptions) {
    this.#env = env
    this.#owner = EnvironmentHandle.backendOf(env) as LocalBackend
    this.#options = options
    this.catalog = new ReusedCatalog(this.#owner)
    this.waits = new EngineWaits(this.#owner.client)
    openHooks.add(this.#hook)
  }

  static async open(options: EnvironmentOptions = {}): Promise<Stage> {
    const own = { deadlockPolicy: 'manual', durability: 'none', lockTimeoutMs: putOff(0), txnTimeoutMs: 0 } as const
    return new Stage(await openTemporary({ ...options, ...own }), options)
  }

  async beginOrder(director: Director): Promise<Environment> {
    await this.catalog.reset()
    this.#director = director
    return this.#handle(this.#options)
  }

  /** Ends whatever the order has left behind. */
  async endOrder(): Promise<void> {
    const { locks } = this.#owner
    const handles = this.#handles
    this.#handles = []
    this.#director = undefined
    const wasPrepared = handles.some(({ backend }) => backend.client.open.some((txn) => (txn as ActiveTxn).xid))
    await Promise.all(handles.map(({ env }) => env.close()))
    if (wasPrepared) for (const txn of await this.#owner.recoverPrepared()) await txn.abort()
    for (const locker of this.#lockers) {
      locks.vecSync(locker, [{ op: 'putAll' }])
      locks.freeLocker(locker)
    }
    this.#lockers.clear()
  }

  async close(): Promise<void> {
    openHooks.delete(this.#hook)
    await this.#env.close()
  }

  #handle(options: EnvironmentOptions): Environment {
    const director = this.#director!
    const lockTimeoutMs = Math.min(putOff(options.lockTimeoutMs), putOff(options.txnTimeoutMs))
    const own = { ...options, durability: 'none', lockTimeoutMs, txnTimeoutMs: 0 } as const
    const backend = new UnflushedBackend(this.#owner.client.membership, own, async () => {})
    backend.client.admission.admitsAll = true
    const env = tracedEnvironment(this.#staged(backend, director), this.#env.home, director)
    this.#handles.push({ env, backend })
    return env
  }

  #staged(backend: LocalBackend, director: Director): Backend {
    const { locks } = backend
    const members = this.catalog.membersFor(backend)
    const planned = (beginning: Beginning): Beginning => {
      const { settings, ...rest } = withTimeoutsPutOff(beginning)
      return { ...rest, settings: { ...settings, durability: 'none' } }
    }
    const attempt = (txn: BackendTransaction, failed: unknown): BackendTransaction =>
      !failed && !txn.parent && director.provokesRetry() ? losing(txn) : txn
    const lockOptions = (options: LockOptions | undefined): LockOptions | undefined =>
      options?.timeoutMs === undefined ? options : { ...options, timeoutMs: putOff(options.timeoutMs) }
    return overriding<Backend>(overriding<Backend>(backend, members), {
      begin: (beginning) => backend.begin(planned(beginning)),
      beginAttempt: (beginning, failed) =>
        attempt(backend.beginAttempt(planned(beginning), failed as ActiveTxn) as ActiveTxn, failed),
      beginAttemptSync: (beginning, failed) =>
        attempt(backend.beginAttemptSync(planned(beginning), failed as ActiveTxn), failed),
      database: (descriptor, readOnly) => this.#stagedDatabase(members.database!(descriptor, readOnly), director),
      locks: overriding(locks, {
        createLocker: (name) => {
          const locker = locks.createLocker(name)
          this.#lockers.add(locker)
          return locker
        },
        freeLocker: (locker) => {
          locks.freeLocker(locker)
          this.#lockers.delete(locker)
        },
        get: (locker, mode, options) => locks.get(locker, mode, lockOptions(options)),
        vec: (locker, requests, options) => locks.vec(locker, requests, lockOptions(options)),
      }),
    })
  }

  #stagedDatabase(database: BackendDatabase, director: Director): BackendDatabase {
    const provoked = (txn: BackendTransaction | undefined, call: Call): Call =>
      !txn && call.edit?.isCallers && director.provokesRetry() ? editingTwice(call) : call
    return overriding(database, {
      consumer: (finish) => this.waits.consumerOf(database.consumer(finish)),
      operation: (name, finish) => {
        const operation = database.operation(name, finish)
        if (name !== 'edit') return operation
        return {
          run: (txn, call) => operation.run(txn, provoked(txn, call)),
          runSync: (txn, call) => operation.runSync(txn, provoked(txn, call)),
        }
      },
    })
  }
}

/** It loses as late as it can, when its function has done all that it does. */
function losing(txn: BackendTransaction): BackendTransaction {
  const lose = (): never => {
    throw new ClowderError('DB_LOCK_DEADLOCK', `provokeRetries has made transaction ${txn.id} lose`)
  }
  const [abort, abortSync] = [txn.abort.bind(txn), txn.abortSync.bind(txn)]
  txn.commit = () => abort().then(lose)
  txn.commitSync = () => (abortSync(), lose())
  return txn
}

function editingTwice(call: Call): Call {
  const edit = call.edit!
  const run = edit.run.bind(edit)
  edit.run = (found) => {
    const old = call.value.clone()
    run(found, call)
    call.value.assign(old)
    return run(found, call)
  }
  return call
}
