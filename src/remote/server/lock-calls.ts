// `env.locks`. A lock is the engine's own handle, which the client keeps as it is.
import type { EncodedLockRequest } from '../../api/backend.js'
import type { LocalBackend } from '../../api/local/backend.js'
import type { DeadlockPolicy, LockMode, LockOptions } from '../../api/types/index.js'
import { Bytes } from '../../common/bytes.js'
import { ClowderError, invalid, type ErrorData, type Lock } from '../../common/errors.js'
import { cached } from '../../common/lists.js'
import { checkLockOptions, ENVIRONMENT_RULES } from '../../common/options/options.js'
import type { Engine } from '../../engine/engine.js'
import { LockLimit } from '../../regions/lock/lock-layout.js'
import type { LockHandle } from '../../regions/lock/own-locks.js'
import { malformed } from '../frames.js'
import type { Request } from './connection.js'
import type { Calls, ServedSession } from './session.js'

/** The places in the lock table that clients have been given in this epoch. The engine would follow any other too. */
const entriesByEngine = new WeakMap<Engine, Set<number>>()

const entriesOf = (engine: Engine): Set<number> =>
  cached(entriesByEngine, engine, () => {
    const entries = new Set<number>()
    engine.thread.onNewEpoch.push(() => entries.clear())
    return entries
  })

function noteGranted<T extends Lock | undefined>({ client }: LocalBackend, lock: T): T {
  if (lock) entriesOf(client.engine).add((lock as unknown as LockHandle).entry)
  return lock
}

/** One of another run or epoch passes, since the engine refuses that before it looks at the entry. */
function checkLock({ client: { engine } }: LocalBackend, lock: unknown): Lock {
  const { entry, epoch, instance } = Object(lock) as Partial<LockHandle>
  const isCurrent = instance === engine.settings.instance && epoch! >= engine.thread.epoch
  if (!isCurrent || (epoch === engine.thread.epoch && entriesOf(engine).has(entry!))) return lock as Lock
  throw invalid('this lock was not granted to a process that works through the owner')
}

function objectOf(part: Buffer): Bytes {
  if (part.length > LockLimit.ObjectBytes) throw malformed("a lock's object is too long")
  return Bytes.from(part)
}

function optionsOf(request: Request, given: object, hasSignal: boolean): LockOptions {
  return { ...checkLockOptions(given), signal: hasSignal ? request.cancellation() : undefined }
}

function noteCall(session: ServedSession, backend: LocalBackend, request: Request, locker: unknown): void {
  if (request.blocks) session.party.noteBlockingCall(backend.locks.slotFor(locker as number), locker as number)
}

/** Each is its `op` and its mode or lock. Its object is the part with the same index. */
function requestsOf(backend: LocalBackend, request: Request, given: unknown[]): EncodedLockRequest[] {
  return given.map((each, index): EncodedLockRequest => {
    const [op, argument] = Array.isArray(each) ? (each as unknown[]) : []
    try {
      if (op === 'get') return { op, object: objectOf(request.part(index)), mode: argument as LockMode }
      if (op === 'put') return { op, lock: checkLock(backend, argument) }
      if (op === 'putAll') return { op }
      if (op === 'putObject') return { op, object: objectOf(request.part(index)) }
      const { code, detail } = Object(argument) as Partial<ErrorData>
      throw new ClowderError(String(code ?? 'EINVAL'), String(detail))
    } catch (error) {
      return { op: 'fail', error: error as Error }
    }
  })
}

export const LOCK_CALLS: Calls = {
  createLocker(session, _, handle, name) {
    const { locks } = session.backend(handle)
    const locker = locks.createLocker(name)
    session.lockers.add(locker)
    session.party.noteLocker(locks.slotFor(locker), true)
    return locker
  },

  freeLocker(session, _, handle, locker) {
    session.backend(handle).locks.freeLocker(locker as number)
    session.lockers.delete(locker as number)
  },

  async getLock(session, request, handle, locker, mode, given, hasSignal) {
    const backend = session.backend(handle)
    const options = optionsOf(request, given, hasSignal)
    noteCall(session, backend, request, locker)
    backend.locks.object.assign(objectOf(request.part(0)))
    return noteGranted(backend, await backend.locks.get(locker as number, mode as LockMode, options))
  },

  putLock(session, _, handle, lock) {
    const backend = session.backend(handle)
    backend.locks.put(checkLock(backend, lock))
  },

  async lockVec(session, request, handle, locker, requests, given, hasSignal) {
    const backend = session.backend(handle)
    const options = optionsOf(request, given, hasSignal)
    noteCall(session, backend, request, locker)
    try {
      const locks = await backend.locks.vec(locker as number, requestsOf(backend, request, requests), options)
      return locks.map((lock) => noteGranted(backend, lock))
    } catch (error) {
      if (error instanceof ClowderError) error.locks?.forEach((lock) => noteGranted(backend, lock))
      throw error
    }
  },

  detect(session, _, handle, policy) {
    const isPolicy = policy === undefined || (policy !== 'manual' && ENVIRONMENT_RULES.deadlockPolicy.accepts(policy))
    if (!isPolicy) throw malformed('it names no deadlock policy')
    return session.backend(handle).locks.detect(policy as DeadlockPolicy | undefined)
  },
}
