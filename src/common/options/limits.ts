/** The most that each option may be, and what the first four grow to when left unset. */
export const MAX_LOCKS = 1_048_576
export const MAX_LOCK_OBJECTS = 1_048_576
export const MAX_LOCKERS = 65_000
export const MAX_TRANSACTIONS = 65_000
export const MAX_LOCK_MODES = 32
export const MAX_SITES = 255

export const MIN_LOG_FILE_BYTES = 16 * 1024
export const MAX_LOG_FILE_BYTES = 2 ** 30

export const MIN_RECOVERY_LOG = 1024 * 1024
/** About what recovery redoes in a second. */
export const DEFAULT_MAX_RECOVERY_LOG = 256 * 1024 * 1024

export const DEFAULT_MAX_COMMIT_BYTES = 256 * 1024 * 1024

export const MIN_PAGE_BYTES = 512
export const MAX_PAGE_BYTES = 65_536

/** Node's timers take no more. */
export const MAX_TIMEOUT_MS = 2 ** 31 - 1

/** Over 30,000 years. An expiry time then is still an exact number, and a valid Date. */
export const MAX_TTL_MS = 1e15
