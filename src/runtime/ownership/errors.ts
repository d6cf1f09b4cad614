import { ClowderError, codeOf, messageOf } from '../../common/errors.js'
import { ownershipFolder } from './layout.js'
import type { Owner } from './record.js'

export function inUseError(home: string, owner: Owner): ClowderError {
  const container = owner.pid === process.pid && !owner.sameProcess ? ' of another container' : ''
  const holder = owner.pid === 0 ? 'another process' : `process ${String(owner.pid)}${container}`
  return new ClowderError(
    'DB_IN_USE',
    `"${home}" is open in ${holder}, and only one process can own it. ` +
      'Open it with `shared: true` to work through that process, or give `waitMs` to wait until it has closed.',
  )
}

/** Turns a failed system call into the library's error. */
export function ownershipError(home: string, cause: unknown): ClowderError {
  if (cause instanceof ClowderError) return cause
  const failure = (code: string, advice: string): ClowderError =>
    new ClowderError(code, `cannot tell who owns "${home}" (${messageOf(cause)}). ${advice}`, { cause })
  switch (codeOf(cause)) {
    case 'ENOENT':
    case 'ENOTDIR':
      return failure('ENOENT', 'Give the path of a directory.')
    case 'EACCES':
    case 'EPERM':
    case 'EROFS':
      return failure(
        'EACCES',
        `The directory must be writable. If "${ownershipFolder(home)}" is another user's, run as that user, ` +
          'or remove it once their process has ended.',
      )
    case 'ERR_ACCESS_DENIED':
      return failure(
        'EACCES',
        "Under Node's permission model its full path may have at most 79 bytes, since a socket with a longer one is " +
          'reached by way of another folder.',
      )
    case 'ENOSPC':
    case 'EDQUOT':
      return failure('ENOSPC', 'Free some space and try again.')
    case 'EMFILE':
    case 'ENFILE':
      return failure('ENOMEM', 'Raise the limit on open files.')
    default:
      return failure('EIO', 'The directory must be on a local file system that can hold a Unix socket.')
  }
}

/** Runs a step that a rival may forestall. Undefined if it fails with one of `codes`. */
export function tolerating<T>(codes: readonly string[], step: () => T): T | undefined {
  try {
    return step()
  } catch (error) {
    if (codes.includes(codeOf(error) ?? '')) return undefined
    throw error
  }
}
