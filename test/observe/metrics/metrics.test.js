import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import { observeMetrics, prometheusText } from 'clowderdb/metrics'
import { expect, test } from 'vitest'
import { coded, openEnvironment } from '../../support/environments.js'

const AWKWARD = 'a "b"\\\nclowderdb_fake 1 é'
const SAMPLE = /^(\w+)(?:\{((?:\w+="(?:[^"\\\n]|\\["\\n])*",?)+)\})? (-?[\d.]+)$/

/** Holds the text to the format's rules: one block for each transaction tree, under its type, and no series twice. */
function parse(text) {
  const samples = []
  const trees = text.split(/^(?=# HELP )/m).map((block) => {
    const [help, type, ...lines] = block.split('\n')
    const [, family, kind] = /^# TYPE (\w+) (counter|gauge)$/.exec(type)
    expect(help).toMatch(`# HELP ${family} `)
    expect(family.endsWith('_total')).toBe(kind === 'counter')
    expect(lines.pop()).toBe('')
    for (const line of lines) {
      const [, name, pairs = '', value] = SAMPLE.exec(line)
      const labels = [...pairs.matchAll(/(\w+)=("(?:[^"\\]|\\.)*")/g)].map(([, key, text]) => [key, JSON.parse(text)])
      expect(name).toBe(family)
      samples.push({ name, labels: Object.fromEntries(labels), value: Number(value) })
    }
    return family
  })
  expect(new Set(trees).size).toBe(trees.length)
  expect(new Set(samples.map(({ name, labels }) => JSON.stringify([name, labels]))).size).toBe(samples.length)
  return samples
}

async function busyEnvironment() {
  const env = await openEnvironment({ lockTimeoutMs: 1500 })
  const db = await env.openDatabase(AWKWARD)
  for (let key = 0; key < 7; key++) await db.put(key, key)
  env.statistics.register(AWKWARD, 'set', -3)
  await env.transaction(() => {}, { name: AWKWARD })
  await env.checkpoint()
  return { env, db }
}

test("Prometheus text has the statistics' values, and users' names stay labels", async () => {
  const { env, db } = await busyEnvironment()
  const txn = env.begin()
  await db.put('held', 1, { txn })
  await txn.prepare('xid')
  const databaseStats = { [AWKWARD]: await db.stat() }
  const samples = parse(prometheusText(env, { labels: { app: 'shop' }, databaseStats }))
  const has = (name, value, labels) =>
    expect(samples).toContainEqual({ name: `clowderdb_${name}`, labels: { app: 'shop', ...labels }, value })

  has('txn_named_commits_total', 1, { txn_name: AWKWARD })
  has('txn_commits_total', env.txnStat().commits)
  has('txn_prepared', 1)
  has('txn_checkpoint_time_seconds', env.txnStat().checkpointTime / 1000)
  has('lock_lock_timeout_seconds', 1.5)
  has('buffer_cache_size_bytes', 64 * 2 ** 20)
  has('buffer_database_pages_written_total', env.bufferStat().databases[AWKWARD].pagesWritten, { database: AWKWARD })
  has('log_position_offset_bytes', env.logStat().current.offset, { position: 'current' })
  has('rep_role', 1, { role: 'none' })
  has('rep_role', 0, { role: 'master' })
  has('region_size_bytes', env.logStat().regionSize, { region: 'log' })
  has('actor_restarts_total', 0, { actor: 'lock' })
  has('database_leaf_pages', 1, { database: AWKWARD })
  has('statistic_value', -3, { key: AWKWARD })
  await txn.abort()

  expect(() => prometheusText(env, { labels: { 'a b': 'c' } })).toThrow(coded('EINVAL', /labels/))
  expect(() => prometheusText(env, { labels: { database: 'c' } })).toThrow(coded('EINVAL', /labels/))
  expect(() => prometheusText(env, { databaseStats: { db } })).toThrow(coded('EINVAL', /databaseStats/))
  expect(() => prometheusText(db)).toThrow(coded('EINVAL', /environment/))
})

test("OpenTelemetry's SDK collects the same series, until it is stopped or the handle closes", async () => {
  const { env, db } = await busyEnvironment()
  const reader = new (class extends MetricReader {
    async onForceFlush() {}
    async onShutdown() {}
  })()
  const meter = new MeterProvider({ readers: [reader] }).getMeter('test')
  async function collect() {
    const { resourceMetrics, errors } = await reader.collect()
    expect(errors).toEqual([])
    return resourceMetrics.scopeMetrics.flatMap(({ metrics }) => metrics)
  }
  const commits = async () => (await collect()).find(({ descriptor }) => descriptor.name === 'clowderdb.txn.commits')

  const stop = observeMetrics(env, meter)
  expect((await collect()).flatMap(({ dataPoints }) => dataPoints)).toHaveLength(parse(prometheusText(env)).length)
  await db.put('one', 'more')
  const counted = env.txnStat().commits
  expect(await commits()).toMatchObject({ isMonotonic: true, dataPoints: [{ value: counted }] })

  stop()
  await db.put('and', 'another')
  expect((await commits())?.dataPoints[0]?.value).not.toBe(counted + 1)

  expect(() => observeMetrics(env, {})).toThrow(coded('EINVAL', /meter/))
  observeMetrics(env, meter)
  await env.close()
  await collect()
})
