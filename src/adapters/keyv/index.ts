import { createHash } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { optionsChecker } from '../../common/options/options.js'
import { ExpiringDatabase, putFor, STORE_RULES, type StoreOptions, type StoreTarget } from '../expiring-database.js'

export type KeyvClowderOptions = StoreOptions

/** A longer key, such as a URL, might not fit a page. It is stored under its hash, and kept beside its value. */
const MAX_PLAIN_KEY_BYTES = 1024
const ITERATOR_PAGE_ENTRIES = 256

type StoredKey = [namespace: string, key: string | Buffer]
type StoredValue = [value: unknown, longKey?: string]

const checkOptions = optionsChecker<KeyvClowderOptions>('KeyvClowder', STORE_RULES)

/** A storage adapter for Keyv. Any number of threads may open the same one. */
export class KeyvClowder extends EventEmitter {
  /** Keyv sets it. */
  namespace: string | undefined = undefined
  /** Keyv 5 offers `iterator` only if the dialect is one that it knows, and uses it for nothing else. */
  opts: Record<string, unknown> = { dialect: 'sqlite' }
  readonly #database: ExpiringDatabase<StoredKey, StoredValue>

  constructor(target: StoreTarget, options?: KeyvClowderOptions) {
    super()
    this.#database = new ExpiringDatabase(target, checkOptions(options), 'keyv', {
      keyEncoding: 'ordered',
      valueEncoding: 'msgpack',
    })
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    const stored = this.#keyOf(key)
    return (await this.#database.use((db) => db.get(stored)))?.[0] as Value | undefined
  }

  async getMany<Value>(keys: string[]): Promise<Array<Value | undefined>> {
    const stored = keys.map((key) => this.#keyOf(key))
    return (await this.#database.use((db) => db.getMany(stored))).map((found) => found?.[0] as Value | undefined)
  }

  async has(key: string): Promise<boolean> {
    const stored = this.#keyOf(key)
    return this.#database.use((db) => db.has(stored))
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)))
  }

  /** `ttl` is in milliseconds. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    const record = this.#recordOf(key, value)
    await this.#database.use((db) => putFor(db, ...record, ttl))
    return true
  }

  /**
   * All of them, or none. Keyv passes the result on to its caller, although its declarations say that there is none.
   */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any
  async setMany(entries: Array<{ key: string; value: unknown; ttl?: number | undefined }>): Promise<any> {
    const records = entries.map(({ key, value, ttl }) => [...this.#recordOf(key, value), ttl] as const)
    await this.#database.use((db, env) =>
      env.transaction((txn) => Promise.all(records.map((record) => putFor(db, ...record, { txn })))),
    )
    return entries.map(() => true)
  }

  async delete(key: string): Promise<boolean> {
    const stored = this.#keyOf(key)
    return this.#database.use((db) => db.delete(stored))
  }

  /** True if every key was there. */
  async deleteMany(keys: string[]): Promise<boolean> {
    const stored = keys.map((key) => this.#keyOf(key))
    const found = await this.#database.use((db, env) =>
      env.transaction((txn) => Promise.all(stored.map((key) => db.delete(key, { txn })))),
    )
    return found.every(Boolean)
  }

  /** Empties this store's namespace. */
  async clear(): Promise<void> {
    const prefix = [this.namespace ?? ''] as const
    await this.#database.use((db) => db.deleteRange({ prefix }))
  }

  /** It reads a page at a time, so an iterator that is dropped holds nothing. */
  async *iterator<Value>(): AsyncGenerator<Array<string | Awaited<Value> | undefined>, void> {
    const prefix = [this.namespace ?? ''] as const
    let after: string | undefined
    do {
      const { entries, next } = await this.#database.use((db) =>
        db.page({ prefix, after, limit: ITERATOR_PAGE_ENTRIES }),
      )
      for (const { key, value } of entries) yield [value[1] ?? (key[1] as string), value[0] as Awaited<Value>]
      after = next
    } while (after)
  }

  /** Waits for the calls under way, and closes the environment if this store has opened it. */
  async disconnect(): Promise<void> {
    return this.#database.close()
  }

  #keyOf(key: string): StoredKey {
    const isLong = Buffer.byteLength(key) > MAX_PLAIN_KEY_BYTES
    return [this.namespace ?? '', isLong ? createHash('sha256').update(key).digest() : key]
  }

  #recordOf(key: string, value: unknown): [StoredKey, StoredValue] {
    const stored = this.#keyOf(key)
    return [stored, stored[1] === key ? [value] : [value, key]]
  }
}
