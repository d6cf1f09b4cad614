import { is, optionsChecker, rule } from '../../common/options/options.js'
import { listLocks } from '../../observe/stats/lock-listing.js'
import type { DatabaseStat, StatOptions } from '../../api/types/index.js'
import type { Job } from './job.js'

const READERS = {
  environment({ env, context }: Job) {
    const { home, cacheSize, logFileSize, logAutoRemove, maxRetainedLog, maxRecoveryLog, deadlockPolicy } =
      context.engine.settings
    const settings = { cacheSize, logFileSize, logAutoRemove, maxRetainedLog, maxRecoveryLog, deadlockPolicy }
    return { home, pid: process.pid, ...settings, actors: env.actorStat() }
  },
  txn: ({ env }: Job, options: StatOptions) => env.txnStat(options),
  lock: ({ env }: Job, options: StatOptions) => env.lockStat(options),
  lockTable: ({ context }: Job) => context.step(() => listLocks(context.engine)),
  buffer: ({ env }: Job, options: StatOptions) => env.bufferStat(options),
  log: ({ env }: Job, options: StatOptions) => env.logStat(options),
  rep: ({ env }: Job, options: StatOptions) => env.repStat(options),
}

export type Subsystem = keyof typeof READERS
/** It has the parts that were asked for. */
export type Stats = { [Name in Subsystem]?: ReturnType<(typeof READERS)[Name]> } & { database?: DatabaseStat }

export interface StatArgs {
  subsystems: Subsystem[]
  clear?: boolean
  database?: string
  fast?: boolean
}

const isSubsystem = (name: unknown): boolean => typeof name === 'string' && Object.hasOwn(READERS, name)

const checkArgs = optionsChecker<StatArgs>(
  'stat',
  {
    subsystems: rule('a list of subsystems', (list) => Array.isArray(list) && list.every(isSubsystem)),
    clear: is.boolean,
    database: is.string,
    fast: is.boolean,
  },
  ['subsystems'],
)

export async function stat(job: Job, given: StatArgs): Promise<Stats> {
  const { subsystems, clear, database, fast } = checkArgs(given)
  // A misspelt name must fail before any counter is cleared.
  const handle = database === undefined ? undefined : await job.env.openDatabase(database, { create: false })
  const stats: Stats = Object.fromEntries(subsystems.map((name) => [name, READERS[name](job, { clear })]))
  if (handle) stats.database = await handle.stat({ fast })
  return stats
}
