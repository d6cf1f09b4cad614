// Compiles only while the package keeps the contract. Nothing here runs.
import type { Meter } from '@opentelemetry/api'
import type { AbstractLevel } from 'abstract-level'
import * as clowderdb from 'clowderdb'
import { KeyvClowder } from 'clowderdb/keyv'
import { ClowderLevel } from 'clowderdb/level'
import { observeMetrics, type MetricsOptions } from 'clowderdb/metrics'
import { ClowderSessionStore } from 'clowderdb/session'
import { explore, type ExploreOptions, type ExploreResult, type StressOptions } from 'clowderdb/stress'
import session from 'express-session'
import Keyv from 'keyv'
import type * as contract from './api.js'
import type * as added from './api-0.2.js'

/** What the package's type lacks. A type fits another without its optional properties, so names are compared too. */
type Lost<Ours, Promised> = [Ours] extends [Promised] ? Exclude<keyof Promised, keyof Ours> : 'it does not fit'
/** The same for what callers pass in, which must also go on fitting. */
type LostInput<Ours, Promised> = [Promised] extends [Ours]
  ? Exclude<keyof Promised, keyof Ours>
  : 'it refuses what was allowed'
type None<Loss extends never> = Loss

/** The contract says what an error has, and not how the library makes one. */
export const values: Omit<typeof contract, 'ClowderError'> & { ClowderError: { prototype: contract.ClowderError } } =
  clowderdb

export type Types = [
  None<LostInput<clowderdb.EnvironmentOptions, contract.EnvironmentOptions>>,
  None<LostInput<clowderdb.Durability, contract.Durability>>,
  None<Lost<clowderdb.Environment, contract.Environment>>,
  None<Lost<clowderdb.ClowderError, contract.ClowderError>>,
  None<LostInput<clowderdb.TransactionOptions, contract.TransactionOptions>>,
  None<LostInput<clowderdb.RetryOptions, contract.RetryOptions>>,
  None<Lost<clowderdb.Transaction, contract.Transaction>>,
  None<LostInput<clowderdb.DatabaseOptions, contract.DatabaseOptions>>,
  None<LostInput<clowderdb.InTxn, contract.InTxn>>,
  None<LostInput<clowderdb.ReadOptions, contract.ReadOptions>>,
  None<LostInput<clowderdb.RangeOptions<string>, contract.RangeOptions<string>>>,
  None<Lost<clowderdb.Entry<string, number>, contract.Entry<string, number>>>,
  None<Lost<clowderdb.Database<string, number>, contract.Database<string, number>>>,
  None<Lost<clowderdb.Recno<number>, contract.Recno<number>>>,
  None<Lost<clowderdb.Queue<number>, contract.Queue<number>>>,
  None<Lost<clowderdb.Cursor<string, number>, contract.Cursor<string, number>>>,
  None<LostInput<clowderdb.LockMode, contract.LockMode>>,
  None<LostInput<clowderdb.DeadlockPolicy, contract.DeadlockPolicy>>,
  None<LostInput<clowderdb.LockObject, contract.LockObject>>,
  None<Lost<clowderdb.Lock, contract.Lock>>,
  None<LostInput<clowderdb.LockOptions, contract.LockOptions>>,
  None<LostInput<clowderdb.LockRequest, contract.LockRequest>>,
  None<Lost<clowderdb.LockManager, contract.LockManager>>,
  None<LostInput<clowderdb.StatOptions, contract.StatOptions>>,
  None<Lost<clowderdb.Lsn, contract.Lsn>>,
  None<Lost<clowderdb.RegionStat, contract.RegionStat>>,
  None<Lost<clowderdb.TxnStat, contract.TxnStat>>,
  None<Lost<clowderdb.LockStat, contract.LockStat>>,
  None<Lost<clowderdb.BufferCounts, contract.BufferCounts>>,
  None<Lost<clowderdb.BufferStat, contract.BufferStat>>,
  None<Lost<clowderdb.LogStat, contract.LogStat>>,
  None<Lost<clowderdb.RepStat, contract.RepStat>>,
  None<Lost<clowderdb.BtreeStat, contract.BtreeStat>>,
  None<Lost<clowderdb.HashStat, contract.HashStat>>,
  None<Lost<clowderdb.QueueStat, contract.QueueStat>>,
  None<Lost<clowderdb.Statistics, contract.Statistics>>,
  None<Lost<clowderdb.Profile, contract.Profile>>,
  None<Lost<clowderdb.OutgoingMessage, contract.OutgoingMessage>>,
  None<Lost<clowderdb.ProcessResult, contract.ProcessResult>>,
  None<LostInput<clowderdb.SiteOptions, contract.SiteOptions>>,
  None<Lost<clowderdb.Replication, contract.Replication>>,
]

export const addedValues: typeof added = clowderdb

export type AddedTypes = [
  None<LostInput<clowderdb.EnvironmentOptions, added.EnvironmentOptions>>,
  None<LostInput<clowderdb.RestoreOptions, added.RestoreOptions>>,
  None<LostInput<clowderdb.InTxn, added.InTxn>>,
  None<LostInput<clowderdb.TransactionOptions, added.TransactionOptions>>,
  None<LostInput<clowderdb.ReadOptions, added.ReadOptions>>,
  None<LostInput<clowderdb.RangeOptions<string>, added.RangeOptions<string>>>,
  None<LostInput<clowderdb.PutOptions, added.PutOptions>>,
  None<LostInput<clowderdb.SequenceOptions, added.SequenceOptions>>,
  None<LostInput<clowderdb.DatabaseOptions, added.DatabaseOptions>>,
  None<LostInput<clowderdb.IndexDefinition, added.IndexDefinition>>,
  None<LostInput<clowderdb.ChangesOptions, added.ChangesOptions>>,
  None<Lost<clowderdb.Environment, added.Environment>>,
  None<Lost<clowderdb.ClowderError, added.ClowderError>>,
  None<Lost<clowderdb.Transaction, added.Transaction>>,
  None<Lost<clowderdb.Database<string, number>, added.Database<string, number>>>,
  None<Lost<clowderdb.Index<Date, string, number>, added.Index<Date, string, number>>>,
  None<Lost<clowderdb.Range<string>, added.Range<string>>>,
  None<Lost<clowderdb.RangeSync<string>, added.RangeSync<string>>>,
  None<Lost<clowderdb.Sequence, added.Sequence>>,
  None<Lost<clowderdb.ChangeFeed<string, number>, added.ChangeFeed<string, number>>>,
  None<Lost<clowderdb.Commit<string, number>, added.Commit<string, number>>>,
  None<Lost<clowderdb.Replication, added.Replication>>,
  None<Lost<clowderdb.SiteStat, added.SiteStat>>,
  None<Lost<clowderdb.TxnStat, added.TxnStat>>,
  None<Lost<clowderdb.LockStat, added.LockStat>>,
  None<Lost<clowderdb.LogStat, added.LogStat>>,
  None<Lost<clowderdb.RepStat, added.RepStat>>,
  None<Lost<clowderdb.DatabaseStat, added.DatabaseStat>>,
  None<Lost<clowderdb.SequenceStat, added.SequenceStat>>,
  None<Lost<clowderdb.Profile, added.Profile>>,
  None<LostInput<Pick<clowderdb.JoinOptions, 'forwardWrites'>, added.JoinOptions>>,
  None<Exclude<added.FindingKind, clowderdb.Profile['findings'][number]['kind']>>,
  None<LostInput<ExploreOptions<number>, added.ExploreOptions<number>>>,
  None<Lost<ExploreResult, added.ExploreResult>>,
]

/** The options that refuse `undefined`, which `exactOptionalPropertyTypes` tells from one left out. */
type Refusing<T> = {
  [Name in keyof T]-?: object extends Pick<T, Name>
    ? Record<Name, undefined> extends Pick<T, Name>
      ? never
      : Name
    : never
}[keyof T]

export type TakeUndefined = [
  None<Refusing<clowderdb.EnvironmentOptions>>,
  None<Refusing<clowderdb.DatabaseOptions>>,
  None<Refusing<clowderdb.DatabaseStatOptions>>,
  None<Refusing<clowderdb.PutOptions>>,
  None<Refusing<clowderdb.StreamOptions>>,
  None<Refusing<clowderdb.SequenceOptions>>,
  None<Refusing<clowderdb.ChangesOptions>>,
  None<Refusing<clowderdb.RestoreOptions>>,
  None<Refusing<clowderdb.IndexDefinition>>,
  None<Refusing<clowderdb.PageOptions<string>>>,
  None<Refusing<clowderdb.ConsumeOptions>>,
  None<Refusing<clowderdb.TransactionOptions>>,
  None<Refusing<clowderdb.RetryOptions>>,
  None<Refusing<clowderdb.LockOptions>>,
  None<Refusing<clowderdb.PrintStatOptions>>,
  None<Refusing<clowderdb.ProfileOptions>>,
  None<Refusing<clowderdb.StartOptions>>,
  None<Refusing<clowderdb.ElectOptions>>,
  None<Refusing<StressOptions>>,
  None<Refusing<ExploreOptions<number>>>,
  None<Refusing<MetricsOptions>>,
  // @ts-expect-error One that refuses it is noticed.
  None<Refusing<{ limit?: number }>>,
]

// @ts-expect-error A property that goes missing is noticed, even an optional one.
export type Planted = None<Lost<Omit<clowderdb.BtreeStat, 'levels'>, contract.BtreeStat>>

export function joinWithCredentials({ replication }: clowderdb.Environment): Promise<void> {
  return replication.join({ envId: 1, secret: 's', sites: [1], nats: { servers: [], group: 'g', token: 't', tls: {} } })
}

export function boundByPrefix(orders: clowderdb.Database<[user: string, id: number], object>): void {
  orders.range({ gte: ['ada'], lt: ['ada', 7] })
  orders.cursor().seekSync(['ada'])
  // @ts-expect-error A prefix has the types of the key's first elements.
  orders.range({ gte: [7] })
  // @ts-expect-error Only a bound may be a prefix.
  orders.getSync(['ada'])
}

export async function keysAsConstants(orders: clowderdb.Database<[string, [number, number]], object>) {
  const key = ['ada', [1, 2]] as const
  await orders.put(key, {})
  await orders.getMany([key])
  const { entries, next } = await orders.page({ prefix: ['ada'] as const, gt: key, limit: 1 })
  entries[0].key satisfies [string, [number, number]]
  // @ts-expect-error A page needs a limit.
  orders.pageSync({ after: next })
}

export const throughGenericCode = <K, V>(db: clowderdb.Database<K, V>, key: K) => db.get(key)

export async function queueWithBothTypes(env: clowderdb.Environment): Promise<void> {
  const jobs = await env.openDatabase<number, { task: string }>('jobs', { type: 'queue' })
  jobs.consumeSync()?.value satisfies { task: string } | undefined
}

export async function indexesAndExpiry(env: clowderdb.Environment): Promise<void> {
  const indexes = { byCity: { key: ['city', 'age'], unique: undefined } } as const
  const users = await env.openDatabase<number, { city: string }>('users', { indexes, expiry: true })
  await users.put(1, { city: 'Oslo' }, { ttlMs: undefined })
  const byCity = users.index<[string, number]>('byCity')
  byCity.getSync(['Oslo', 1] as const) satisfies
    { key: number; value: { city: string }; indexKey: [string, number] } | undefined
  // @ts-expect-error Only a bound may be a prefix.
  byCity.hasSync(['Oslo'])
}

export async function followChanges(env: clowderdb.Environment, txn: clowderdb.Transaction, signal: AbortSignal) {
  await env.openDatabase('orders', { changeFeed: true })
  const after: string = await env.position()
  await using feed = env.changes({ databases: ['orders'] as const, after, consumer: 'search', signal })
  feed satisfies AsyncIterableIterator<{
    position: string
    changes: Array<{ database: string; key: unknown; value: unknown; previous: unknown }>
  }>
  for await (const { position } of feed) await feed.acknowledge(position, { txn })
  await feed.acknowledge(after)
  await env.removeConsumer('search')
  // @ts-expect-error A feed names its databases.
  env.changes({ consumer: 'search' })
  // @ts-expect-error A position is text.
  await feed.acknowledge(7)
}

export async function spaceAndRestore(db: clowderdb.Database, signal: AbortSignal): Promise<void> {
  const env = await clowderdb.open(new URL('file:///data'), { logArchive: 'archive' })
  await db.compact({ signal })
  db.compactSync() satisfies { bytesBefore: number; bytesAfter: number }
  await env.renameDatabase('a', 'b')
  const places = { backup: 'backup', logArchive: 'archive', to: 'copy' }
  const { position } = await clowderdb.restore({ ...places, until: new Date() })
  await clowderdb.restore({ ...places, until: position })
}

export async function sequences(env: clowderdb.Environment): Promise<number[]> {
  const ids = await env.openSequence('ids', { start: 1, cache: undefined })
  return [await ids.next(), ids.nextSync(), (await ids.stat({ clear: true })).firstUnreserved]
}

export async function adapters(env: clowderdb.Environment, meter: Meter): Promise<void> {
  observeMetrics(env, meter)
  await new Keyv<number>(new KeyvClowder(env), { namespace: 'n' }).set('a', 1)
  session({ secret: 's', store: new ClowderSessionStore('data', { ttlMs: 1000 }) })
  const level = new ClowderLevel<string, number>('data', { valueEncoding: 'json', cacheSize: 2 ** 20 })
  await level.batch([{ type: 'put', key: 'a', value: 1, sublevel: level.sublevel('b') }], { sync: true })
  level satisfies AbstractLevel<string | Buffer | Uint8Array, string, number>
}

/** The tasks and the check get the type of what `setup` resolves to. */
export function exploreCounters(replay?: string): Promise<added.ExploreResult> {
  return explore({
    setup: async ({ env }) => ({ counters: await env.openDatabase<string, number>('counters') }),
    tasks: {
      add: ({ counters }) => counters.increment('a'),
      // @ts-expect-error The state has no such member.
      stray: ({ totals }) => totals,
    },
    check: async ({ counters }) => (await counters.get('a')) === 1,
    provokeRetries: true,
    maxSchedules: 100,
    seed: 1,
    replay,
  })
}
