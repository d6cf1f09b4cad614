import { Bytes } from '../common/bytes.js'
import { keyCodecs } from '../common/codecs/index.js'
import { ClowderError, invalid, type Lock } from '../common/errors.js'
import { checkLockOptions, ENVIRONMENT_RULES } from '../common/options/options.js'
import { describeValue } from '../common/printable.js'
import { LockLimit } from '../regions/lock/lock-layout.js'
import type { Backend, BackendLocks, EncodedLockRequest } from './backend.js'
import type { HandleScope } from './handle-scope.js'
import type { DeadlockPolicy, LockManager, LockMode, LockObject, LockOptions, LockRequest } from './types/index.js'

function encodeObject(object: unknown, out: Bytes): Bytes {
  out.length = 0
  if (typeof object === 'string') keyCodecs.utf8.encode(object, out)
  else if (ArrayBuffer.isView(object)) keyCodecs.binary.encode(object, out)
  else throw invalid(`a lock's object must be a string or a Uint8Array, not ${describeValue(object)}`)
  if (out.length <= LockLimit.ObjectBytes) return out
  throw invalid(`a lock's object has ${out.length} bytes, and the limit is ${LockLimit.ObjectBytes}`)
}

function encodeRequest(request: LockRequest): EncodedLockRequest {
  switch (request?.op) {
    case 'get':
      return { op: 'get', object: encodeObject(request.object, new Bytes()), mode: request.mode }
    case 'put':
      return { op: 'put', lock: request.lock }
    case 'putAll':
      return { op: 'putAll' }
    case 'putObject':
      return { op: 'putObject', object: encodeObject(request.object, new Bytes()) }
    default:
      throw invalid(`a request's op must be get, put, putAll or putObject, in ${describeValue(request)}`)
  }
}

function encodeRequests(requests: LockRequest[]): EncodedLockRequest[] {
  if (!Array.isArray(requests)) throw invalid(`vec needs an array of requests, not ${describeValue(requests)}`)
  return Array.from(requests, (request) => {
    try {
      return encodeRequest(request)
    } catch (error) {
      if (!(error instanceof ClowderError)) throw error
      return { op: 'fail', error }
    }
  })
}

/** `env.locks`. */
export class LockManagerHandle implements LockManager {
  readonly #scope: HandleScope
  readonly #backendOf: () => Backend

  constructor(backendOf: () => Backend) {
    this.#scope = backendOf().scope
    this.#backendOf = backendOf
  }

  createLocker(name?: string): number {
    if (name !== undefined && typeof name !== 'string')
      throw invalid(`a locker's name must be a string, not ${describeValue(name)}`)
    this.#scope.checkOpen()
    return this.#locks.createLocker(name)
  }

  freeLocker(locker: number): void {
    this.#scope.checkOpen()
    this.#locks.freeLocker(locker)
  }

  async get(locker: number, object: LockObject, mode: LockMode, options?: LockOptions): Promise<Lock> {
    this.#check(options)
    const locks = this.#locks
    encodeObject(object, locks.object)
    return locks.get(locker, mode, options)
  }

  getSync(locker: number, object: LockObject, mode: LockMode, options?: LockOptions): Lock {
    this.#check(options)
    const locks = this.#locks
    encodeObject(object, locks.object)
    return locks.getSync(locker, mode, options)
  }

  put(lock: Lock): void {
    this.#scope.checkOpen()
    this.#locks.put(lock)
  }

  async vec(locker: number, requests: LockRequest[], options?: LockOptions): Promise<Array<Lock | undefined>> {
    this.#check(options)
    return this.#locks.vec(locker, encodeRequests(requests), options)
  }

  vecSync(locker: number, requests: LockRequest[], options?: LockOptions): Array<Lock | undefined> {
    this.#check(options)
    return this.#locks.vecSync(locker, encodeRequests(requests), options)
  }

  async detect(policy?: DeadlockPolicy): Promise<number> {
    this.#scope.checkOpen()
    if (
      policy !== undefined &&
      ((policy as string) === 'manual' || !ENVIRONMENT_RULES.deadlockPolicy.accepts(policy))
    ) {
      throw invalid(`${describeValue(policy)} is not a deadlock policy`)
    }
    return this.#scope.track(this.#locks.detect(policy))
  }

  get #locks(): BackendLocks {
    return this.#backendOf().locks
  }

  #check(options: LockOptions | undefined): void {
    this.#scope.checkOpen()
    if (options !== undefined) checkLockOptions(options).signal?.throwIfAborted()
  }
}
