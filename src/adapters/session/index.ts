import expressSession, { type SessionData } from 'express-session'
import type { Database, Environment } from '../../api/types/index.js'
import { messageOf } from '../../common/errors.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { nextTick, wallClockMs } from '../../runtime/clock.js'
import { ExpiringDatabase, putFor, STORE_RULES, type StoreOptions, type StoreTarget } from '../expiring-database.js'

export interface ClowderSessionStoreOptions extends StoreOptions {
  /** How long a session lasts after its last use, if its cookie has no end. One day unless set. */
  ttlMs?: number | undefined
}

const DAY_MS = 24 * 60 * 60 * 1000

/** A response may end inside an ambient transaction, or after it. Its session is no part of that. */
const ALONE = { txn: null }

type Callback<T = void> = (error: unknown, result?: T) => void

const checkOptions = optionsChecker<ClowderSessionStoreOptions>('ClowderSessionStore', {
  ...STORE_RULES,
  ttlMs: is.integer(1),
})

const parse = (text: string): SessionData => JSON.parse(text) as SessionData

/** A store for express-session. A session is JSON text under its id, and expires with its cookie. */
export class ClowderSessionStore extends expressSession.Store {
  readonly #database: ExpiringDatabase<string, string>
  readonly #ttlMs: number

  constructor(target: StoreTarget, options?: ClowderSessionStoreOptions) {
    super()
    const { ttlMs = DAY_MS, ...others } = checkOptions(options)
    this.#database = new ExpiringDatabase(target, others, 'sessions', { keyEncoding: 'utf8', valueEncoding: 'utf8' })
    this.#ttlMs = ttlMs
  }

  get(id: string, callback: Callback<SessionData | null>): void {
    this.#answer(callback, async (db) => {
      const text = await db.get(id, ALONE)
      return text === undefined ? null : parse(text)
    })
  }

  set(id: string, session: SessionData, callback?: Callback): void {
    let text: string
    try {
      text = JSON.stringify(session)
    } catch (error) {
      return this.#answer(callback, () => Promise.reject(error))
    }
    this.#answer(callback, (db) => putFor(db, id, text, this.#ttlOf(session), ALONE))
  }

  /**
   * Renews the cookie and the time. It keeps the stored data, which another request may have changed, and does not
   * bring back a session that has been destroyed. It is not synced: a power cut only makes the session end earlier.
   */
  override touch(id: string, session: SessionData, callback?: Callback): void {
    this.#answer(callback, (db, env) =>
      env.transaction(
        async (txn) => {
          const text = await db.get(id, { txn, forUpdate: true })
          if (text === undefined) return
          await putFor(db, id, JSON.stringify({ ...parse(text), cookie: session.cookie }), this.#ttlOf(session), {
            txn,
          })
        },
        { name: 'touch session', durability: 'write', parent: null },
      ),
    )
  }

  destroy(id: string, callback?: Callback): void {
    this.#answer(callback, async (db) => void (await db.delete(id, ALONE)))
  }

  override all(callback: Callback<Record<string, SessionData>>): void {
    this.#answer(callback, async (db) =>
      Object.fromEntries((await db.range(ALONE).toArray()).map(({ key, value }) => [key, parse(value)])),
    )
  }

  override length(callback: Callback<number>): void {
    this.#answer(callback, (db) => db.count(ALONE))
  }

  override clear(callback?: Callback): void {
    this.#answer(callback, async (db) => void (await db.truncate(ALONE)))
  }

  /** Waits for the calls under way, and closes the environment if this store has opened it. */
  close(): Promise<void> {
    return this.#database.close()
  }

  #ttlOf({ cookie }: Partial<SessionData>): number {
    if (typeof cookie?.maxAge === 'number') return cookie.maxAge
    return cookie?.expires ? new Date(cookie.expires).getTime() - wallClockMs() : this.#ttlMs
  }

  /** The callback runs outside the promise, so that its own error is an uncaught exception, as with any callback. */
  #answer<T>(
    callback: Callback<T> | undefined,
    work: (db: Database<string, string>, env: Environment) => Promise<T>,
  ): void {
    this.#database.use(work).then(
      (result) => nextTick(() => callback?.(null, result)),
      (error: unknown) => {
        if (callback) nextTick(() => callback(error))
        else process.emitWarning(`a call of the session store failed: ${messageOf(error)}`, 'ClowderWarning')
      },
    )
  }
}
