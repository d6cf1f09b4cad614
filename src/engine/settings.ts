import { ClowderError, invalid } from '../common/errors.js'
import { VERSION } from '../common/version.js'
import type { ConfiguredOptions, DbConfig } from '../common/options/db-config.js'
import {
  DEFAULT_MAX_RECOVERY_LOG,
  MAX_LOCK_OBJECTS,
  MAX_LOCKERS,
  MAX_LOCKS,
  MAX_TRANSACTIONS,
} from '../common/options/limits.js'
import { USUAL_CACHE_BYTES } from '../regions/buffer/cache-size.js'
import type { FileSystemSource } from '../runtime/fs/file-system.js'
import { identityOf } from '../runtime/fs/identity.js'
import type { EnvironmentOptions } from '../api/types/index.js'

const DEFAULTS = {
  cacheSize: USUAL_CACHE_BYTES,
  maxLocks: MAX_LOCKS,
  maxLockers: MAX_LOCKERS,
  maxLockObjects: MAX_LOCK_OBJECTS,
  maxTransactions: MAX_TRANSACTIONS,
  deadlockPolicy: 'youngest' as NonNullable<EnvironmentOptions['deadlockPolicy']>,
  lockConflicts: undefined as EnvironmentOptions['lockConflicts'],
  logFileSize: 8 * 1024 * 1024,
  logAutoRemove: true,
  logArchive: undefined as EnvironmentOptions['logArchive'],
  maxRetainedLog: 1024 * 1024 * 1024,
  maxRecoveryLog: DEFAULT_MAX_RECOVERY_LOG,
}
type SharedOptions = typeof DEFAULTS
const NAMES = Object.keys(DEFAULTS) as Array<keyof SharedOptions>

/** Why an environment was started, if not by a program's plain `open`. */
export interface Purpose {
  isOpenedByTool?: boolean
  /** Its files are never synced, and its directory is removed when it stops. */
  isTemporary?: boolean
}

/** What all threads of an environment share. The first to open it decides. */
export interface Settings extends SharedOptions, Purpose {
  /** The directory's real path. */
  home: string
  /** Which directory was at that path. Undefined if it is on no real disk. */
  homeIdentity: string | undefined
  /** No `cacheSize` was given, so the cache follows the memory that the process may use. */
  cacheGrows: boolean
  /** No `maxRecoveryLog` was given, so the limit is meant to bound time, and small changes count for more than their size. */
  weighsChanges: boolean
  /** Tells this run of this environment from every other. */
  instance: number
  /** It was opened with `shared`, so other processes may be about to come over from an earlier owner. */
  isShared: boolean
  /** Of the copy of the package that started it. */
  version: string
  fileSystem: FileSystemSource | undefined
  /** What DB_CONFIG said of replication. */
  replication: DbConfig['replication']
  pageLockLimits: ConfiguredOptions['pageLockLimits']
  /** Those of the first handle, which tools use too. */
  timeouts: Pick<EnvironmentOptions, 'lockTimeoutMs' | 'txnTimeoutMs'>
}

export const newInstance = (): number => Math.floor(Math.random() * 2 ** 30)

export function settingsFor(
  home: string,
  options: ConfiguredOptions,
  fileSystem?: FileSystemSource,
  replication: Settings['replication'] = {},
): Settings {
  const given = NAMES.filter((name) => options[name] !== undefined).map((name) => [name, options[name]])
  const timeouts = { lockTimeoutMs: options.lockTimeoutMs, txnTimeoutMs: options.txnTimeoutMs }
  return {
    ...DEFAULTS,
    ...(Object.fromEntries(given) as Partial<SharedOptions>),
    home,
    homeIdentity: identityOf(home),
    cacheGrows: options.cacheSize === undefined,
    weighsChanges: options.maxRecoveryLog === undefined,
    instance: newInstance(),
    isShared: options.shared === true,
    version: VERSION,
    fileSystem,
    timeouts,
    replication,
    pageLockLimits: options.pageLockLimits,
  }
}

/**
 * A process may hold several copies of the package. Only those of one version agree on how shared memory is laid out.
 */
export function checkSameRelease({ home, version }: Settings): void {
  if (version === VERSION) return
  throw new ClowderError(
    'DB_VERSION_MISMATCH',
    `${home} is open in this process with clowderdb ${version}, and this is clowderdb ${VERSION}. ` +
      'Use one version (see `npm ls clowderdb`), and restart the process after an upgrade.',
  )
}

export function checkJoinable(settings: Settings, options: EnvironmentOptions): void {
  for (const name of NAMES) {
    const [running, wanted] = [settings[name], options[name]].map((value) => JSON.stringify(value))
    if (wanted === undefined || running === wanted) continue
    throw invalid(
      `${settings.home} is already open with ${name} ${running ?? 'unset'}, not ${wanted}. Leave the option out to join it.`,
    )
  }
}
