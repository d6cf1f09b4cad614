// What each line of DB_CONFIG means here. Names and units are Berkeley DB's.
import { quote } from '../printable.js'
import type { DeadlockPolicy, Durability, EnvironmentOptions } from '../../api/types/index.js'
import { ENVIRONMENT_RULES } from './options.js'
import { suggest } from './suggest.js'

export interface DbConfig {
  /** Spread these over the caller's. An option is present but undefined where the file asks for its default. */
  options: EnvironmentOptions
  replication: { priority?: number; request?: { minMicroseconds: number; maxMicroseconds: number } }
  /** One for each line that Berkeley DB would obey and that has no effect here. */
  warnings: string[]
}

/** The message continues a sentence that starts with the directive's name. */
export class BadValue extends Error {}

/** Returns false if the line has no effect here. */
type Directive = (values: string[], config: DbConfig) => boolean | void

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

type SizeOption = 'cacheSize' | 'maxLocks' | 'maxLockers' | 'maxLockObjects' | 'maxTransactions' | 'logFileSize'

/** To Berkeley DB a size of 0 means the default. */
function setSize(options: EnvironmentOptions, name: SizeOption, size: number): void {
  const rule = ENVIRONMENT_RULES[name]
  if (size !== 0 && !rule.accepts(size))
    throw new BadValue(`sets ${name}, which must be ${rule.expected}, not ${size}.`)
  options[name] = size || undefined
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

type Flag = (on: boolean, options: EnvironmentOptions) => boolean | void

const words = (text: string): string[] => text.trim().split(/\s+/)

/** `foreign` lists the flags that have no counterpart. Turning one of those off asks for nothing. */
const flags =
  (ours: Record<string, Flag>, foreign: string): Directive =>
  (values, { options }) => {
    if (values.length < 1 || values.length > 2) throw new BadValue('takes one flag, and then on or off if you like.')
    const flag = choose(values[0], [...Object.keys(ours), ...words(foreign)])
    const on = choose(values[1] ?? 'on', ['on', 'off']) === 'on'
    return flag in ours ? ours[flag](on, options) : !on
  }

/** Turning one of the two flags off leaves the other as an earlier line set it. */
const durability =
  (level: Durability): Flag =>
  (on, options) => {
    if (on) options.durability = level
    else if ((options.durability ?? level) === level) options.durability = 'sync'
  }

const alwaysOn: Flag = (on) => on

const logAutoRemove: Flag = (on, options) => {
  options.logAutoRemove = on
}

const OURS: Record<string, Directive> = {
  set_cachesize(values, { options }) {
    const [gigabytes, bytes] = numbers(values, 'GIGABYTES', 'BYTES', 'CACHES')
    setSize(options, 'cacheSize', gigabytes * 2 ** 30 + bytes)
  },
  set_lk_max_locks: size('maxLocks', 'COUNT'),
  set_lk_max_lockers: size('maxLockers', 'COUNT'),
  set_lk_max_objects: size('maxLockObjects', 'COUNT'),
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
      DB_AUTO_COMMIT: alwaysOn,
      DB_MULTIVERSION: alwaysOn,
      DB_NOMMAP: alwaysOn,
      DB_LOG_AUTOREMOVE: logAutoRemove,
    },
    `DB_CDB_ALLDB DB_DIRECT_DB DB_DSYNC_DB DB_HOTBACKUP_IN_PROGRESS DB_NOLOCKING DB_NOPANIC DB_OVERWRITE
    DB_PANIC_ENVIRONMENT DB_REGION_INIT DB_TIME_NOTGRANTED DB_TXN_NOWAIT DB_TXN_SNAPSHOT DB_YIELDCPU
    DB_DIRECT_LOG DB_DSYNC_LOG DB_LOG_INMEMORY`,
  ),
  log_set_config: flags(
    { DB_LOG_AUTO_REMOVE: logAutoRemove },
    'DB_LOG_DIRECT DB_LOG_DSYNC DB_LOG_IN_MEMORY DB_LOG_ZERO',
  ),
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

const FOREIGN = words(`
  add_data_dir mutex_set_align mutex_set_increment mutex_set_init mutex_set_max mutex_set_tas_spins rep_set_clockskew
  rep_set_config rep_set_limit rep_set_nsites rep_set_timeout repmgr_set_ack_policy repmgr_site set_cache_max
  set_create_dir set_data_dir set_data_len set_intermediate_dir_mode set_lg_bsize set_lg_dir set_lg_filemode
  set_lg_regionmax set_lk_partitions set_lk_tablesize set_memory_init set_memory_max set_metadata_dir set_mp_max_openfd
  set_mp_max_write set_mp_mmapsize set_mp_mtxcount set_mp_pagesize set_mp_tablesize set_open_flags set_reg_timeout
  set_shm_key set_tas_spins set_thread_count set_tmp_dir set_verbose`)

export const DIRECTIVES: ReadonlyMap<string, Directive> = new Map([
  ...Object.entries(OURS),
  ...FOREIGN.map((name): [string, Directive] => [name, () => false]),
])
