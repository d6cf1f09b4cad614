// Transactions that append to a few hot lists, and every kind of reader of those lists, recorded as a history.

export const CHAIN_KEYS = [0, 1, 2]

class Thrown extends Error {}

/** The values in a list name their writers. `durabilityOf` says what each asked for. */
export class Chains {
  history = []
  durabilityOf = new Map()
  /** What has come back to a caller so far, by a result or by an error: `[key, list]`. */
  returned = []
  #lastValue = 0

  constructor(env, db, random) {
    Object.assign(this, { env, db, random })
  }

  async run(clients, rounds) {
    const kinds = ['append', 'append', 'append', 'copy', 'copy', 'read', 'throw', 'begin', 'snapshot', 'plain']
    const client = async (_, process) => {
      for (let round = 0; round < rounds; round++) {
        const key = this.random(CHAIN_KEYS.length)
        const durability = ['sync', 'write', 'none'][this.random(3)]
        const attempt = await this[kinds[this.random(kinds.length)]](key, durability, process).catch((error) => {
          if (!error.code?.startsWith('DB_REP_')) throw error
        })
        for (const [action, key, list] of attempt?.operations ?? []) if (action === 'r') this.returned.push([key, list])
        if (this.random(3) === 0) await new Promise(setImmediate)
      }
    }
    await Promise.all(Array.from({ length: clients }, client))
  }

  append(key, durability, process) {
    return this.#transaction(process, { durability }, (txn, attempt) => this.#append(txn, attempt, key, durability))
  }

  /** Its write depends on a commit whose key it has only read. */
  copy(key, durability, process) {
    return this.#transaction(process, { durability }, async (txn, attempt) => {
      await this.#read(txn, attempt, key)
      await this.#append(txn, attempt, (key + 1) % CHAIN_KEYS.length, durability)
    })
  }

  read(key, durability, process) {
    return this.#transaction(process, { durability }, (txn, attempt) => this.#read(txn, attempt, key))
  }

  throw(key, durability, process) {
    const work = async (txn, attempt) => {
      await this.#read(txn, attempt, key)
      throw Object.assign(new Thrown(), { attempt })
    }
    return this.#transaction(process, { durability }, work).catch((error) => error.attempt ?? Promise.reject(error))
  }

  /** What it reads counts as returned at once, since nothing runs it again. */
  async begin(key) {
    const txn = this.env.begin({ lockTimeoutMs: 0 })
    try {
      this.returned.push([key, (await this.db.get(key, { txn })) ?? []])
    } catch (error) {
      if (error.code !== 'DB_RESTARTED') throw error
    } finally {
      await txn.abort()
    }
  }

  snapshot(_key, _durability, process) {
    return this.#transaction(process, { isolation: 'snapshot' }, async (txn, attempt) => {
      for (const key of CHAIN_KEYS) await this.#read(txn, attempt, key)
    })
  }

  async plain(key) {
    this.returned.push([key, (await this.db.get(key)) ?? []])
  }

  /** The values that have been returned and are not in these lists, of those that `mustSurvive`. */
  lostFrom(lists, mustSurvive, returned = this.returned) {
    const lost = returned.flatMap(([key, list]) => list.filter((value) => !lists[key]?.includes(value)))
    return [...new Set(lost)].filter((value) => mustSurvive(this.durabilityOf.get(value)))
  }

  async #transaction(process, options, work) {
    let attempt
    await this.env.transaction((txn) => {
      attempt = { process, outcome: 'fail', startMs: 0, endMs: 0, operations: [] }
      this.history.push(attempt)
      return work(txn, attempt)
    }, options)
    return Object.assign(attempt, { outcome: 'ok' })
  }

  async #read(txn, { operations }, key, forUpdate = false) {
    const list = (await this.db.get(key, { txn, forUpdate })) ?? []
    operations.push(['r', key, list])
    return list
  }

  async #append(txn, attempt, key, durability) {
    const list = await this.#read(txn, attempt, key, true)
    const value = ++this.#lastValue
    this.durabilityOf.set(value, durability)
    attempt.operations.push(['append', key, value])
    await this.db.put(key, [...list, value], { txn })
    await this.#read(txn, attempt, key)
  }
}
