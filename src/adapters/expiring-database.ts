import { open } from '../api/open.js'
import type { Database, DatabaseOptions, Environment, EnvironmentOptions, InTxn } from '../api/types/index.js'
import { invalid } from '../common/errors.js'
import { isObject } from '../common/options/checker.js'
import { MAX_TTL_MS } from '../common/options/limits.js'
import { ENVIRONMENT_RULES, is, type Rules } from '../common/options/options.js'
import { describeValue } from '../common/printable.js'

/** A directory, which the store opens and closes, or an environment that stays the caller's to close. */
export type StoreTarget = string | URL | Environment

/** Those of `open` apply if the store is given a directory. */
export interface StoreOptions extends EnvironmentOptions {
  /** The database's name in the environment. */
  database?: string | undefined
}

export const STORE_RULES: Rules<StoreOptions> = { ...ENVIRONMENT_RULES, database: is.string }

interface Opened<K, V> {
  env: Environment
  db: Database<K, V>
}

/** The database with expiry behind a store. A store's constructor cannot await, so the first call opens it. */
export class ExpiringDatabase<K, V> {
  readonly #target: StoreTarget
  readonly #name: string
  readonly #envOptions: EnvironmentOptions
  readonly #options: DatabaseOptions
  /** The calls that `close` waits for. */
  readonly #pending = new Set<Promise<unknown>>()
  #opening: Promise<Opened<K, V>> | undefined
  #closing: Promise<void> | undefined

  constructor(
    target: StoreTarget,
    { database, ...envOptions }: StoreOptions,
    defaultName: string,
    options: DatabaseOptions,
  ) {
    if (isEnvironment(target)) {
      const [unused] = Object.entries(envOptions).find(([, value]) => value !== undefined) ?? []
      if (unused)
        throw invalid(`the store was given an environment that is open already. Pass ${unused} to open instead.`)
    } else if (typeof target !== 'string' && !(target instanceof URL)) {
      throw invalid(`a store needs a directory or an open environment, not ${describeValue(target)}`)
    }
    this.#target = target
    this.#name = database ?? defaultName
    this.#envOptions = envOptions
    this.#options = { ...options, type: 'btree', expiry: true }
  }

  /** Calls start in the order in which they were made. If the opening fails, the next call tries it again. */
  async use<T>(work: (db: Database<K, V>, env: Environment) => Promise<T>): Promise<T> {
    if (this.#closing) throw invalid('this store has been closed')
    this.#opening ??= this.#open().catch((error: unknown) => {
      this.#opening = undefined
      throw error
    })
    const call = this.#opening.then(({ db, env }) => work(db, env))
    this.#pending.add(call)
    return call.finally(() => this.#pending.delete(call))
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close())
  }

  async #open(): Promise<Opened<K, V>> {
    const target = this.#target
    const env = isEnvironment(target) ? target : await open(target, this.#envOptions)
    try {
      return { env, db: await env.openDatabase<K, V>(this.#name, this.#options) }
    } catch (error) {
      if (env !== target) await env.close()
      throw error
    }
  }

  async #close(): Promise<void> {
    await Promise.allSettled(this.#pending)
    if (!isEnvironment(this.#target)) await (await this.#opening)?.env.close()
  }
}

const isEnvironment = (target: unknown): target is Environment =>
  isObject(target) && typeof target.openDatabase === 'function'

/** Stores the value for that long. With no time left it deletes the key, and with no limit it never expires. */
export async function putFor<K, V>(
  db: Database<K, V>,
  key: K,
  value: V,
  ttlMs: number | undefined,
  { txn }: InTxn = {},
): Promise<void> {
  if (ttlMs !== undefined && ttlMs <= 0) await db.delete(key, { txn })
  else await db.put(key, value, { txn, ttlMs: ttlMs && Math.min(ttlMs, MAX_TTL_MS) })
}
