import { invalid } from '../../common/errors.js'
import { isBytes } from '../../common/codecs/shapes.js'

/** The fields of a batch operation, and of a range's options, that may hold bytes. */
const FIELDS_WITH_BYTES = ['key', 'value', 'gt', 'gte', 'lt', 'lte']

/** Level passes unknown options on, and a call that ignored this one would run outside the caller's transaction. */
export function refuseTxn(options: unknown): void {
  if ((options as { txn?: unknown } | null | undefined)?.txn == null) return
  throw invalid(
    "a Level call cannot join a transaction. Leave txn out, or use the database from db.environment's openDatabase.",
  )
}

/** A copy of bytes, of the same class. Anything else is returned as it is. */
export const ownBytes = <T>(value: T): T => (isBytes(value) ? (Uint8Array.prototype.slice.call(value) as T) : value)

export function withOwnBytes<T>(fields: T): T {
  if (typeof fields !== 'object' || fields === null) return fields
  const copy = { ...fields } as Record<string, unknown>
  for (const name of FIELDS_WITH_BYTES) if (name in copy) copy[name] = ownBytes(copy[name])
  return copy as T
}

const each =
  (copy: (item: unknown) => unknown) =>
  (list: unknown): unknown =>
    Array.isArray(list) ? list.map(copy) : list

/** For each method that abstract-level defers while the database opens, how to copy its leading arguments. */
const COPIERS: Record<string, Array<(argument: unknown) => unknown>> = {
  put: [ownBytes, ownBytes],
  del: [ownBytes],
  get: [ownBytes],
  has: [ownBytes],
  getMany: [each(ownBytes)],
  hasMany: [each(ownBytes)],
  batch: [each(withOwnBytes)],
  clear: [withOwnBytes],
  iterator: [withOwnBytes],
  keys: [withOwnBytes],
  values: [withOwnBytes],
}

/**
 * These are checked before abstract-level sees them. It registers an iterator before it asks for one, and a refused one
 * could never be closed.
 */
const REFUSED_EARLY = new Set(['iterator', 'keys', 'values'])

type Method = (this: { status: string }, ...args: unknown[]) => unknown

/** abstract-level keeps the arguments of a call that is made before `open` ends. This makes it keep copies. */
export function copyDeferredArguments(prototype: object): void {
  const methods = prototype as Record<string, Method>
  for (const [name, copiers] of Object.entries(COPIERS)) {
    const inherited = methods[name]
    const refusesEarly = REFUSED_EARLY.has(name)
    const value: Method = function (...args) {
      if (refusesEarly) refuseTxn(args[0])
      const isDeferred = this.status === 'opening'
      return inherited.apply(this, isDeferred ? args.map((given, index) => copiers[index]?.(given) ?? given) : args)
    }
    Object.defineProperty(prototype, name, { value, writable: true, configurable: true })
  }
}
