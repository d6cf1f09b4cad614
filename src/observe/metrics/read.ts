import { invalid } from '../../common/errors.js'
import { describeValue } from '../../common/printable.js'
import { isObject } from '../../common/options/checker.js'
import { optionsChecker, rule } from '../../common/options/options.js'
import type { DatabaseStat, Environment } from '../../api/types/index.js'
import { CATALOG, type Metric } from './catalog.js'

export type Labels = Record<string, string>

export interface MetricsOptions {
  /** Added to every sample, as to tell environments apart. */
  labels?: Labels | undefined
  /**
   * Results of `db.stat` by database name. That call may walk every page, so the caller decides how often to renew
   * them.
   */
  databaseStats?: Record<string, DatabaseStat> | undefined
}

export interface Sample {
  metric: Metric
  labels: Labels
  value: number
}

type GroupName = keyof typeof CATALOG

const OWN_LABELS = [
  'actor',
  'database',
  'feed_consumer',
  'key',
  'position',
  'reason',
  'region',
  'rep_member',
  'role',
  'txn_name',
]
const ROLES = ['none', 'master', 'client']
const REASONS = ['checkpoint', 'transaction', 'snapshot', 'replica', 'backup', 'archive', 'feed', 'consumer']

/** By group and field, with their full names. */
const NAMED = new Map(
  Object.entries(CATALOG).map(([group, fields]) => [
    group,
    Object.entries(fields).map(([field, metric]) => ({
      field,
      metric: { ...metric, name: `clowderdb.${group}.${metric.name}` },
    })),
  ]),
)

export const METRICS: Metric[] = [...NAMED.values()].flat().map(({ metric }) => metric)

const isLabel = ([name, value]: [string, unknown]): boolean =>
  /^(?!__)[a-z_]\w*$/i.test(name) && !OWN_LABELS.includes(name) && typeof value === 'string'

const checkOptions = optionsChecker<MetricsOptions>('metrics', {
  labels: rule(
    `an object of strings, named in letters, digits and _, and none of ${OWN_LABELS.join(', ')}`,
    (labels) => isObject(labels) && Object.entries(labels).every(isLabel),
  ),
  databaseStats: rule(
    'an object of the results of db.stat',
    (stats) => isObject(stats) && Object.values(stats).every((stat) => isObject(stat) && 'pageSize' in stat),
  ),
})

export function checkArguments(env: unknown, options: unknown): MetricsOptions {
  if (!isObject(env) || typeof env.txnStat !== 'function') {
    throw invalid(`metrics need an open environment, not ${describeValue(env)}`)
  }
  return checkOptions(options)
}

/** It clears nothing, and sends no message. */
export function readMetrics(env: Environment, { labels: common, databaseStats = {} }: MetricsOptions): Sample[] {
  const samples: Sample[] = []
  const add = (group: GroupName, stat: object, own?: Labels): void => {
    for (const { field, metric } of NAMED.get(group)!) {
      const value = (stat as Record<string, unknown>)[field]
      if (typeof value !== 'number') continue
      samples.push({ metric, labels: { ...common, ...own }, value: metric.unit === 'seconds' ? value / 1000 : value })
    }
  }

  const stats = {
    txn: env.txnStat(),
    lock: env.lockStat(),
    buffer: env.bufferStat(),
    log: env.logStat(),
    rep: env.repStat(),
  }
  const { txn, lock, buffer, log, rep } = stats
  const prepared = txn.transactions.filter(({ status }) => status === 'prepared').length
  const oldestAgeMs = txn.transactions.reduce((oldest, { ageMs }) => Math.max(oldest, ageMs), 0)
  add('txn', { ...txn, prepared, oldestAgeMs, checkpointTimeMs: txn.checkpointTime?.getTime() })
  for (const counts of txn.byName) add('txn.named', counts, { txn_name: counts.name })
  add('lock', lock)
  add('buffer', buffer)
  for (const [database, counts] of Object.entries(buffer.databases)) add('buffer.database', counts, { database })
  add('log', log)
  for (const reason of REASONS) add('log', { retainedBy: Number(log.retainedBy.reason === reason) }, { reason })
  for (const { name, lagBytes, isTooOld } of log.consumers) {
    add('consumer', { lagBytes, isTooOld: Number(isTooOld) }, { feed_consumer: name })
  }
  const positions = {
    current: log.current,
    durable: log.durable,
    checkpoint: txn.lastCheckpoint,
    retained: log.retainedBy.lsn,
  }
  for (const [position, lsn] of Object.entries(positions)) add('log.position', lsn, { position })
  add('rep', { ...rep, startupDone: Number(rep.startupDone) })
  for (const role of ROLES) add('rep', { role: Number(rep.role === role) }, { role })
  for (const { envId, isConnected, lagBytes } of env.replication.sites()) {
    add('site', { isConnected: Number(isConnected), lagBytes }, { rep_member: String(envId) })
  }
  for (const [region, stat] of Object.entries(stats)) add('region', stat, { region })
  for (const stat of env.actorStat()) add('actor', stat, { actor: stat.actor })
  for (const [database, stat] of Object.entries(databaseStats)) {
    add('database', stat, { database })
    for (const [index, counts] of Object.entries(stat.indexes ?? {}))
      add('index', counts, { database: `${database}/${index}` })
  }
  for (const [key, value] of env.statistics.entries()) add('statistic', { value }, { key })
  return samples
}
