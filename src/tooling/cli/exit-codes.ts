import { codeOf } from '../../common/errors.js'

export const enum ExitCode {
  Success = 0,
  /** The command worked, and its answer is no: a missing key, keys left as they were, a problem found. */
  No = 1,
  BadInput = 2,
  NotFound = 3,
  /** Running it again may work. */
  Busy = 4,
  Unreadable = 5,
  Failed = 6,
  /** As a shell reports SIGINT and SIGPIPE. */
  Interrupted = 130,
  OutputClosed = 141,
}

const BY_ERROR_CODE = new Map<string | undefined, ExitCode>([
  ['DB_KEYEXIST', ExitCode.No],
  ['EINVAL', ExitCode.BadInput],
  ['ENOENT', ExitCode.NotFound],
  ['DB_IN_USE', ExitCode.Busy],
  ['DB_LOCK_TIMEOUT', ExitCode.Busy],
  ['DB_LOCK_DEADLOCK', ExitCode.Busy],
  ['DB_RESTARTED', ExitCode.Busy],
  ['DB_SNAPSHOT_TOO_OLD', ExitCode.Busy],
  ['DB_REP_UNAVAIL', ExitCode.Busy],
  ['DB_CORRUPT', ExitCode.Unreadable],
  ['DB_VERSION_MISMATCH', ExitCode.Unreadable],
  ['ABORT_ERR', ExitCode.Interrupted],
  ['EPIPE', ExitCode.OutputClosed],
])

export const exitCodeOf = (error: unknown): ExitCode => BY_ERROR_CODE.get(codeOf(error)) ?? ExitCode.Failed
