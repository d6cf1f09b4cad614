// One function for each bag of options. Each returns the bag that it was given, or throws EINVAL.
import { invalid } from '../errors.js'
import type {
  ChangesOptions,
  ConsumeOptions,
  DatabaseOptions,
  DatabaseStatOptions,
  DatabaseType,
  EnvironmentOptions,
  InTxn,
  LockOptions,
  PageOptions,
  PrintStatOptions,
  ProfileOptions,
  PutOptions,
  RangeOptions,
  ReadOptions,
  RetryOptions,
  SequenceOptions,
  StatOptions,
  StreamOptions,
  TransactionOptions,
} from '../../api/types/index.js'
import { is, isObject, NO_OPTIONS, optionsChecker, rule, type Rules } from './checker.js'
import { DATABASE_TYPES, DURABILITIES, ISOLATIONS, KEY_ENCODINGS, VALUE_ENCODINGS } from './choices.js'
import * as limits from './limits.js'

export { is, optionsChecker, rule, type Rule, type Rules } from './checker.js'

const durability = is.oneOf(...DURABILITIES)

function isConflictMatrix(matrix: unknown): boolean {
  if (!Array.isArray(matrix) || matrix.length === 0 || matrix.length > limits.MAX_LOCK_MODES) return false
  const isRow = (row: unknown): boolean =>
    Array.isArray(row) && row.length === matrix.length && Array.from(row).every((cell) => cell === 0 || cell === 1)
  return Array.from(matrix).every(isRow)
}

export const ENVIRONMENT_RULES: Rules<EnvironmentOptions> = {
  create: is.boolean,
  readOnly: is.boolean,
  ambient: is.boolean,
  cacheSize: is.integer(1),
  durability,
  maxLocks: is.integer(1, limits.MAX_LOCKS),
  maxLockers: is.integer(1, limits.MAX_LOCKERS),
  maxLockObjects: is.integer(1, limits.MAX_LOCK_OBJECTS),
  maxTransactions: is.integer(1, limits.MAX_TRANSACTIONS),
  lockTimeoutMs: is.milliseconds,
  txnTimeoutMs: is.milliseconds,
  shared: is.boolean,
  waitMs: is.milliseconds,
  deadlockPolicy: is.oneOf(
    'youngest',
    'oldest',
    'minLocks',
    'maxLocks',
    'minWrite',
    'maxWrite',
    'random',
    'expire',
    'manual',
  ),
  lockConflicts: rule(`a square matrix of 0 and 1 with 1 to ${limits.MAX_LOCK_MODES} rows`, isConflictMatrix),
  logFileSize: is.integer(limits.MIN_LOG_FILE_BYTES, limits.MAX_LOG_FILE_BYTES),
  logAutoRemove: is.boolean,
  logArchive: is.directory,
  maxRetainedLog: is.integer(0),
  maxRecoveryLog: is.integer(limits.MIN_RECOVERY_LOG),
}

export const checkEnvironmentOptions = optionsChecker<EnvironmentOptions>('open', ENVIRONMENT_RULES)

const MAX_INT32 = 2 ** 31 - 1
const pageSizeRange = is.integer(limits.MIN_PAGE_BYTES, limits.MAX_PAGE_BYTES)

const isDefinitions = (indexes: unknown): boolean => Object.prototype.toString.call(indexes) === '[object Object]'

const checkEachDatabaseOption = optionsChecker<DatabaseOptions>('openDatabase', {
  type: is.oneOf(...DATABASE_TYPES),
  create: is.boolean,
  readOnly: is.boolean,
  keyEncoding: is.oneOf(...KEY_ENCODINGS),
  valueEncoding: is.oneOf(...VALUE_ENCODINGS),
  pageSize: rule(
    `a power of two from ${limits.MIN_PAGE_BYTES} to ${limits.MAX_PAGE_BYTES}`,
    (size) => pageSizeRange.accepts(size) && Number.isInteger(Math.log2(size as number)),
  ),
  duplicates: is.oneOf('unsorted', 'sorted'),
  recordNumbers: is.boolean,
  minKeysPerPage: is.integer(2, 0xffff),
  fillFactor: is.integer(0, MAX_INT32),
  renumber: is.boolean,
  recordLength: is.integer(1, MAX_INT32),
  padByte: is.integer(0, 255),
  extentSize: is.integer(0, MAX_INT32),
  indexes: rule('an object with a definition for each name', isDefinitions),
  expiry: is.boolean,
  changeFeed: is.boolean,
})

const TYPES_BY_OPTION: ReadonlyArray<[keyof DatabaseOptions, DatabaseType[]]> = [
  ['duplicates', ['btree', 'hash']],
  ['recordNumbers', ['btree']],
  ['minKeysPerPage', ['btree']],
  ['fillFactor', ['hash']],
  ['renumber', ['recno']],
  ['recordLength', ['recno', 'queue']],
  ['padByte', ['recno', 'queue']],
  ['extentSize', ['queue']],
  ['expiry', ['btree', 'hash', 'recno']],
]

const EXCLUSIONS: ReadonlyArray<[keyof DatabaseOptions, keyof DatabaseOptions]> = [
  ['recordNumbers', 'duplicates'],
  ['expiry', 'duplicates'],
  ['expiry', 'recordNumbers'],
  ['expiry', 'renumber'],
]

/** Without `type`, the options need only suit some one type, since the database may exist already. */
export function checkDatabaseOptions(given: unknown): DatabaseOptions {
  const options = checkEachDatabaseOption(given)
  for (const [one, other] of EXCLUSIONS) {
    if (options[one] && options[other])
      throw invalid(`the options ${one} and ${other} exclude each other. Leave one out.`)
  }
  const inUse = TYPES_BY_OPTION.filter(([name]) => options[name] !== undefined && options[name] !== false)
  for (const [name, types] of inUse) {
    const belongs = `the option ${name} is for ${types.join(' and ')} databases`
    if (options.type && !types.includes(options.type)) throw invalid(`${belongs}, and the type is '${options.type}'.`)
    const rival = inUse.find(([, others]) => !others.some((type) => types.includes(type)))
    if (rival && !options.type) throw invalid(`${belongs}, and ${rival[0]} is not. Leave one out.`)
  }
  return options
}

const TRANSACTION_RULES: Rules<TransactionOptions> = {
  parent: is.transaction,
  isolation: is.oneOf(...ISOLATIONS),
  durability,
  noWait: is.boolean,
  timeoutMs: is.milliseconds,
  lockTimeoutMs: is.milliseconds,
  signal: is.signal,
  name: is.string,
}

export const checkTransactionOptions = optionsChecker<TransactionOptions>('begin', TRANSACTION_RULES)

export const checkRetryOptions = optionsChecker<TransactionOptions & RetryOptions>('transaction', {
  ...TRANSACTION_RULES,
  retries: is.count,
})

const READ_RULES: Rules<ReadOptions> = { txn: is.transaction, forUpdate: is.boolean }

const checkAnyTxnOption = optionsChecker<InTxn>('this call', { txn: is.transaction })
const checkAnyReadOptions = optionsChecker<ReadOptions>('a read', READ_RULES)
const checkAnyPutOptions = optionsChecker<PutOptions>('put', {
  txn: is.transaction,
  noOverwrite: is.boolean,
  ttlMs: rule(
    `a number of milliseconds above 0 and up to ${limits.MAX_TTL_MS}`,
    (ms) => typeof ms === 'number' && ms > 0 && ms <= limits.MAX_TTL_MS,
  ),
})

/** The fast check for the options of `get` and `put`: an object literal with at most `txn` and one boolean `flag`. */
function isPlainlyValid(options: unknown, flag: string | undefined): boolean {
  if (!isObject(options) || options.constructor !== Object) return false
  for (const name in options) {
    const value = options[name]
    if (name === 'txn' ? !isObject(value) : name !== flag || typeof value !== 'boolean') return false
  }
  return true
}

export function checkTxnOption(options: unknown): InTxn {
  if (options === undefined) return NO_OPTIONS
  return isPlainlyValid(options, undefined) ? (options as InTxn) : checkAnyTxnOption(options)
}

export function checkReadOptions(options: unknown): ReadOptions {
  if (options === undefined) return NO_OPTIONS
  return isPlainlyValid(options, 'forUpdate') ? (options as ReadOptions) : checkAnyReadOptions(options)
}

export function checkPutOptions(options: unknown): PutOptions {
  if (options === undefined) return NO_OPTIONS
  return isPlainlyValid(options, 'noOverwrite') ? (options as PutOptions) : checkAnyPutOptions(options)
}

export const checkStreamOptions = optionsChecker<StreamOptions>('getStream', {
  ...READ_RULES,
  start: is.integer(0),
  end: is.count,
})

/** The key encoding checks the bounds. */
const RANGE_RULES: Rules<RangeOptions<unknown>> = {
  ...READ_RULES,
  prefix: is.anything,
  gt: is.anything,
  gte: is.anything,
  lt: is.anything,
  lte: is.anything,
  reverse: is.boolean,
  limit: is.count,
}

export const checkRangeOptions = optionsChecker<RangeOptions<unknown>>('range', RANGE_RULES)

export const checkPageOptions = optionsChecker<PageOptions<unknown>>(
  'page',
  { ...RANGE_RULES, limit: is.integer(1), after: is.string },
  ['limit'],
)

export const checkChangesOptions = optionsChecker<ChangesOptions>(
  'changes',
  {
    databases: rule(
      'a list of at least one name',
      (names) => is.strings.accepts(names) && (names as string[]).length > 0,
    ),
    after: is.string,
    until: is.string,
    consumer: is.string,
    maxCommitBytes: is.integer(1),
    signal: is.signal,
  },
  ['databases'],
)

export const checkAcknowledgeOptions = optionsChecker<InTxn>('acknowledge', { txn: is.transaction })

export const checkSequenceOptions = optionsChecker<SequenceOptions>('openSequence', {
  start: rule('a safe integer', Number.isSafeInteger),
  cache: is.integer(0, MAX_INT32),
})

export const checkConsumeOptions = optionsChecker<ConsumeOptions>('consume', {
  txn: is.transaction,
  wait: is.boolean,
  timeoutMs: is.milliseconds,
  signal: is.signal,
})

export const checkLockOptions = optionsChecker<LockOptions>('a lock request', {
  noWait: is.boolean,
  timeoutMs: is.milliseconds,
  signal: is.signal,
})

export const checkStatOptions = optionsChecker<StatOptions>('a statistics call', { clear: is.boolean })

export const checkPrintStatOptions = optionsChecker<PrintStatOptions>('printStat', {
  clear: is.boolean,
  all: is.boolean,
  write: is.function,
})

export const checkDatabaseStatOptions = optionsChecker<DatabaseStatOptions>('stat', { fast: is.boolean })

export const checkProfileOptions = optionsChecker<ProfileOptions>('startProfile', { stacks: is.boolean })
