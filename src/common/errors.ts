export type ErrorCode =
  | 'EINVAL'
  | 'ENOMEM'
  | 'ENOENT'
  | 'EACCES'
  | 'ENOSPC'
  | 'EIO'
  | 'STAT_INVALID_ARGS'
  | 'STAT_UNKNOWN_KEY'
  | 'DB_KEYEXIST'
  | 'DB_LOCK_NOTGRANTED'
  | 'DB_LOCK_TIMEOUT'
  | 'DB_LOCK_DEADLOCK'
  | 'DB_SELF_DEADLOCK'
  | 'DB_SNAPSHOT_TOO_OLD'
  | 'DB_SNAPSHOT_CONFLICT'
  | 'DB_POSITION_TOO_OLD'
  | 'DB_RESTARTED'
  | 'DB_RUNRECOVERY'
  | 'DB_CORRUPT'
  | 'DB_VERSION_MISMATCH'
  | 'DB_IN_USE'
  | 'DB_REP_NOTMASTER'
  | 'DB_REP_UNAVAIL'
  | 'DB_REP_UNKNOWN_OUTCOME'
  | (string & {})

declare const opaque: unique symbol
/** A granted lock, to be given to `locks.put`. */
export type Lock = { readonly [opaque]: true }

/** Every error of the library. The message starts with the code, then names the thing, the cause and the way out. */
export class ClowderError extends Error {
  readonly code: ErrorCode
  /** From `locks.vec`: the request that failed. Those before it took effect, and gave `locks`. */
  declare readonly index?: number
  declare readonly locks?: Array<Lock | undefined>
  /** Of DB_REP_NOTMASTER, if this site knows its master. There is an address only under `join` over TCP. */
  declare readonly masterId?: number
  declare readonly masterAddress?: string

  constructor(code: ErrorCode, detail: string, options?: ErrorOptions) {
    super(`${code}: ${detail}`, options)
    this.code = code
  }

  override get name(): string {
    return 'ClowderError'
  }
}

export const invalid = (detail: string): ClowderError => new ClowderError('EINVAL', detail)

export const corrupt = (detail: string): ClowderError =>
  new ClowderError('DB_CORRUPT', `${detail}. Restore the environment from a backup.`)

/** Reads the property, since `instanceof` is false across realms. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  return typeof code === 'string' ? code : undefined
}

/** It may come from any call, and says nothing about what was called. */
export const isStackOverflow = (error: unknown): error is RangeError =>
  error instanceof RangeError && error.message.includes('call stack')

export function messageOf(error: unknown): string {
  const message = (error as { message?: unknown } | null | undefined)?.message
  return typeof message === 'string' ? message : String(error)
}

/** An error as plain data: structured clone, comlink and piscina all drop `code`. */
export interface ErrorData {
  code: string
  detail: string
  master?: Pick<ClowderError, 'masterId' | 'masterAddress'>
}

export function errorToData(error: unknown): ErrorData {
  const code = codeOf(error) ?? 'DB_RUNRECOVERY'
  const message = messageOf(error)
  const detail = message.startsWith(`${code}: `) ? message.slice(code.length + 2) : message
  if (code !== 'DB_REP_NOTMASTER') return { code, detail }
  const { masterId, masterAddress } = error as ClowderError
  return { code, detail, master: { masterId, masterAddress } }
}

export const errorFromData = ({ code, detail, master }: ErrorData): ClowderError =>
  Object.assign(new ClowderError(code, detail), master)
