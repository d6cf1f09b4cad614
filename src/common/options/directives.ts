// What each line of DB_CONFIG means here. Names and units are Berkeley DB's.
import { quote } from '../printable.js'
import type { DeadlockPolicy, Durability, EnvironmentOptions, SiteOptions } from '../../api/types/index.js'
import * as limits from './limits.js'
import { suggest } from './suggest.js'

/** The options of `open`, and what only the file can set. */
export interface ConfiguredOptions extends EnvironmentOptions {
  /** The default of the transaction option. */
  noWait?: boolean
  /** The default of the transaction option. */
  isolation?: 'snapshot'
  /** The limits that were sized for Berkeley DB's page locks. Locks on records, one for each key, may exceed them. */
  pageLockLimits?: Array<'maxLocks' | 'maxLockObjects'>
}

export interface DbConfig {
  /** Spread these over the caller's. An option is present but undefined where the file asks for its default. */
  options: ConfiguredOptions
  replication: SiteOptions & {
    request?: { minMicroseconds: number; maxMicroseconds: number }
    sites?: number
    electionTimeoutMs?: number
  }
  /** One for each line that Berkeley DB would obey, and that has no effect here or another one. */
  warnings: string[]
}

/** The message continues a sentence that starts with the directive's name. */
export class BadValue extends Error {}

/** False if the line has no effect here. A string is a warning, and continues a sentence that starts with the line. */
type Effect = boolean | string | void
type Directive = (values: string[], config: DbConfig) => Effect

const MAX_UINT32 = 2 ** 32 - 1

function numbers(values: string[], ...meanings: string[]): number[] {
  if (values.length !== meanings.length) {
    throw new BadValue(`takes ${meanings.join(' ')}, and has ${values.length} value${values.length === 1 ? '' : 's'}.`)
  }
  return values.map((value, index) => {
    if (/^\+?\d+$/.test(value) && Number(value) <= MAX_UINT32) return Number(value)
    throw new BadValue(`needs ${meanings[index]} in plain digits, from 0 to ${MAX_UINT32}, not ${quote(value)}.`)
  })
}

function choose(value: string, choices: string[]): string {
  const choice = choices.find((each) => each.toLowerCase() === value.toLowerCase())
  if (choice) return choice
  const meant = suggest(value, choices)
  throw new BadValue(
    `does not take ${quote(value)}. ${meant ? `Did you mean ${meant}?` : `It takes ${choices.join(', ')}.`}`,
  )
}

const SIZE_RANGES = {
  maxLocks: [1, limits.MAX_LOCKS],
  maxLockers: [1, limits.MAX_LOCKERS],
  maxLockObjects: [1, limits.MAX_LOCK_OBJECTS],
  maxTransactions: [1, limits.MAX_TRANSACTIONS],
  logFileSize: [limits.MIN_LOG_FILE_BYTES, limits.MAX_LOG_FILE_BYTES],
  cacheSize: [1, Number.MAX_SAFE_INTEGER],
}
type SizeOption = keyof typeof SIZE_RANGES

/** To Berkeley DB a size of 0 means the default. A size outside our range becomes the nearest one inside it. */
function setSize(options: ConfiguredOptions, name: SizeOption, size: number): string | undefined {
  const [min, max] = SIZE_RANGES[name]
  const used = size === 0 ? undefined : Math.max(min, Math.min(size, max))
  options[name] = used
  if (name === 'maxLocks' || name === 'maxLockObjects') {
    options.pageLockLimits = [...new Set(options.pageLockLimits).add(name)]
  }
  if (size === 0 || used === size) return undefined
  return `is ${size > max ? 'above the most' : 'below the least'} that ${name} can be, so ${used} is used.`
}

const size =
  (name: SizeOption, meaning: string): Directive =>
  (values, { options }) =>
    setSize(options, name, numbers(values, meaning)[0])

/** Rounds up, since 0 would mean no limit. */
const timeout =
  (name: 'lockTimeoutMs' | 'txnTimeoutMs'): Directive =>
  (values, { options }) => {
    options[name] = Math.ceil(numbers(values, 'MICROSECONDS')[0] / 1000)
  }

const POLICIES: Record<string, DeadlockPolicy> = {
  DB_LOCK_DEFAULT: 'youngest',
  DB_LOCK_EXPIRE: 'expire',
  DB_LOCK_MAXLOCKS: 'maxLocks',
  DB_LOCK_MAXWRITE: 'maxWrite',
  DB_LOCK_MINLOCKS: 'minLocks',
  DB_LOCK_MINWRITE: 'minWrite',
  DB_LOCK_OLDEST: 'oldest',
  DB_LOCK_RANDOM: 'random',
  DB_LOCK_YOUNGEST: 'youngest',
}

const ACK_POLICIES: Record<string, SiteOptions['acks']> = {
  DB_REPMGR_ACKS_ALL: 'all',
  DB_REPMGR_ACKS_NONE: 'none',
  DB_REPMGR_ACKS_ONE: 'one',
  DB_REPMGR_ACKS_QUORUM: 'quorum',
}

/** These count only the sites that are connected, or that can be elected, which no setting here does. */
const NEAREST_ACK_POLICIES: typeof ACK_POLICIES = {
  DB_REPMGR_ACKS_ALL_AVAILABLE: 'quorum',
  DB_REPMGR_ACKS_ALL_PEERS: 'all',
  DB_REPMGR_ACKS_ONE_PEER: 'one',
}

const REPLICATION_TIMEOUTS: Record<string, 'ackTimeoutMs' | 'electionTimeoutMs'> = {
  DB_REP_ACK_TIMEOUT: 'ackTimeoutMs',
  DB_REP_ELECTION_TIMEOUT: 'electionTimeoutMs',
}

type Flag = (on: boolean, config: DbConfig) => Effect

const words = (text: string): string[] => text.match(/\S+/g) ?? []

/** `foreign` lists the flags that have no counterpart. Turning one of those off asks for nothing. */
const flags =
  (ours: Record<string, Flag>, foreign: string): Directive =>
  (values, config) => {
    if (values.length < 1 || values.length > 2) throw new BadValue('takes one flag, and then on or off if you like.')
    const flag = choose(values[0], [...Object.keys(ours), ...words(foreign)])
    const on = choose(values[1] ?? 'on', ['on', 'off']) === 'on'
    return flag in ours ? ours[flag](on, config) : !on
  }

/** Turning one of the two flags off leaves the other as an earlier line set it. */
const durability =
  (level: Durability): Flag =>
  (on, { options }) => {
    if (on) options.durability = level
    else if ((options.durability ?? level) === level) options.durability = 'sync'
  }

const alwaysOn: Flag = (on) => on

const logAutoRemove: Flag = (on, { options }) => {
  options.logAutoRemove = on
}

const autoInitFlags = flags(
  {
    DB_REP_CONF_AUTOINIT: (on, { replication }) => void (replication.autoInit = on),
    DB_REP_CONF_NOAUTOINIT: (on, { replication }) => void (replication.autoInit = !on),
  },
  '',
)

const OURS: Record<string, Directive> = {
  set_cachesize(values, { options }) {
    const [gigabytes, bytes] = numbers(values, 'GIGABYTES', 'BYTES', 'CACHES')
    return setSize(options, 'cacheSize', gigabytes * 2 ** 30 + bytes)
  },
  set_lk_max_locks: size('maxLocks', 'COUNT'),
  set_lk_max_lockers: size('maxLockers', 'COUNT'),
  set_lk_max_objects: size('maxLockObjects', 'COUNT'),
  set_lk_max(values, { options }) {
    const [count] = numbers(values, 'COUNT')
    for (const name of ['maxLocks', 'maxLockers', 'maxLockObjects'] as const) setSize(options, name, count)
    return 'is an old name. It is taken for set_lk_max_locks, set_lk_max_lockers and set_lk_max_objects.'
  },
  set_tx_max: size('maxTransactions', 'COUNT'),
  set_lg_max: size('logFileSize', 'BYTES'),
  set_lock_timeout: timeout('lockTimeoutMs'),
  set_txn_timeout: timeout('txnTimeoutMs'),
  set_lk_detect(values, { options }) {
    if (values.length !== 1) throw new BadValue('takes one policy, such as DB_LOCK_YOUNGEST.')
    options.deadlockPolicy = POLICIES[choose(values[0], Object.keys(POLICIES))]
  },
  set_flags: flags(
    {
      DB_TXN_NOSYNC: durability('none'),
      DB_TXN_WRITE_NOSYNC: durability('write'),
      DB_TXN_NOWAIT: (on, { options }) => void (options.noWait = on),
      DB_TXN_SNAPSHOT: (on, { options }) => void (options.isolation = on ? 'snapshot' : undefined),
      DB_AUTO_COMMIT: alwaysOn,
      DB_MULTIVERSION: alwaysOn,
      DB_NOMMAP: alwaysOn,
      DB_LOG_AUTOREMOVE: logAutoRemove,
    },
    `DB_CDB_ALLDB DB_DIRECT_DB DB_DSYNC_DB DB_HOTBACKUP_IN_PROGRESS DB_NOLOCKING DB_NOPANIC DB_OVERWRITE
    DB_PANIC_ENVIRONMENT DB_REGION_INIT DB_TIME_NOTGRANTED DB_YIELDCPU
    DB_DIRECT_LOG DB_DSYNC_LOG DB_LOG_INMEMORY`,
  ),
  log_set_config: flags(
    { DB_LOG_AUTO_REMOVE: logAutoRemove },
    'DB_LOG_BLOB DB_LOG_DIRECT DB_LOG_DSYNC DB_LOG_EXT_FILE DB_LOG_IN_MEMORY DB_LOG_NOSYNC DB_LOG_ZERO',
  ),
  rep_set_config(values, config) {
    // Berkeley DB has gained flags here with most releases, so an unknown one is ignored rather than refused.
    if (!/AUTOINIT$/i.test(values[0])) return false
    return autoInitFlags(values, config)
  },
  rep_set_nsites(values, { replication }) {
    const [sites] = numbers(values, 'SITES')
    replication.sites = sites > limits.MAX_SITES ? undefined : sites || undefined
    return sites <= limits.MAX_SITES || `is above the limit of ${limits.MAX_SITES} sites, and is ignored.`
  },
  rep_set_timeout([which, ...rest], { replication }) {
    const name = REPLICATION_TIMEOUTS[which.toUpperCase()]
    if (name) replication[name] = Math.ceil(numbers(rest, 'MICROSECONDS')[0] / 1000) || undefined
    return name !== undefined
  },
  repmgr_set_ack_policy(values, { replication }) {
    if (values.length !== 1) throw new BadValue('takes one policy, such as DB_REPMGR_ACKS_QUORUM.')
    const policy = choose(values[0], Object.keys({ ...ACK_POLICIES, ...NEAREST_ACK_POLICIES }))
    replication.acks = ACK_POLICIES[policy] ?? NEAREST_ACK_POLICIES[policy]
    return policy in ACK_POLICIES || `has no exact counterpart, so acks '${replication.acks}' is used.`
  },
  rep_set_priority(values, { replication }) {
    replication.priority = numbers(values, 'PRIORITY')[0]
  },
  rep_set_request(values, { replication }) {
    const [minMicroseconds, maxMicroseconds] = numbers(values, 'MIN', 'MAX')
    if (minMicroseconds === 0 || maxMicroseconds < minMicroseconds) {
      throw new BadValue('needs a MIN above 0 and a MAX of at least MIN, in microseconds.')
    }
    replication.request = { minMicroseconds, maxMicroseconds }
  },
}

/** Those of any release of Berkeley DB that have no counterpart. */
const FOREIGN = words(`
  add_data_dir db_data_dir db_log_dir db_tmp_dir mutex_set_align mutex_set_increment mutex_set_init mutex_set_max
  mutex_set_tas_spins rep_set_clockskew rep_set_lease rep_set_limit repmgr_add_remote_site repmgr_set_incoming_queue_max
  repmgr_set_local_site repmgr_set_ssl_config repmgr_site set_blob_dir set_blob_threshold set_cache_max set_create_dir
  set_data_dir set_data_len set_ext_file_dir set_ext_file_threshold set_intermediate_dir set_intermediate_dir_mode
  set_lg_bsize set_lg_dir set_lg_filemode set_lg_regionmax set_lk_partitions set_lk_tablesize set_memory_init
  set_memory_max set_metadata_dir set_mp_max_openfd set_mp_max_write set_mp_mmapsize set_mp_mtxcount set_mp_pagesize
  set_mp_tablesize set_open_flags set_reg_timeout set_region_dir set_region_init set_rep_limit set_rep_request
  set_shm_key set_slice_count set_tas_spins set_thread_count set_tmp_dir set_tx_timestamp set_verbose slice`)

export const DIRECTIVES: ReadonlyMap<string, Directive> = new Map([
  ...Object.entries(OURS),
  ...FOREIGN.map((name): [string, Directive] => [name, () => false]),
])
