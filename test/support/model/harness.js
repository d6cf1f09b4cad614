// Runs random programs on a database and on a model of it, and compares every result. The harness brings what all
// kinds of database share: nested transactions, snapshots, eviction, checkpoints and reopenings. A kind brings:
//
//   options     an arbitrary of options for openDatabase
//   newModel    options => an empty model, which has clone()
//   afterAbort  optional: (restored, aborted) => void, for what an abort does not give back
//   agrees      (entries, model) => void, which throws unless a whole scan matches the model
//   operations  by name, { args: [arbitraries], weight, reads, run(scope, ...args) }
//
// `run` gets { db, model, txn, call, collect, local }. `call(target, method, ...args)` and `collect(range options)`
// are async or blocking by chance, and `local` lasts as long as the transaction, for a cursor. An operation that
// `reads` also runs in snapshots, and outside the open transaction.
import assert from 'node:assert/strict'
import fc from 'fast-check'
import { openEnvironment } from '../environments.js'
import { seedOr } from '../seeds.js'
import { PATIENCE_MS } from '../waiting.js'

const ENVIRONMENT = { cacheSize: 1, logFileSize: 128 * 1024, lockTimeoutMs: PATIENCE_MS }
const MAX_NESTING = 4
const MAX_SNAPSHOTS = 3
/** Reading this many large pages pushes all else out of the smallest cache. */
const BALLAST_RECORDS = 150

/** What the harness does between a kind's operations, and how often. `Program` has a method for each. */
const EVENTS = {
  begin: 6,
  commit: 4,
  abort: 4,
  takeSnapshot: 2,
  endSnapshot: 1,
  evict: 2,
  checkpoint: 1,
  takeNumber: 1,
}

function programs(kind, maxSteps) {
  const isBlocking = fc.boolean()
  const operations = Object.entries(kind.operations).map(([operation, { args = [], weight = 1, reads }]) => {
    const where = reads ? fc.constantFrom('inside', 'outside', 'snapshot') : fc.constant('inside')
    return {
      weight,
      arbitrary: fc.record({ operation: fc.constant(operation), args: fc.tuple(...args), where, isBlocking }),
    }
  })
  const events = Object.entries(EVENTS).map(([event, weight]) => ({
    weight,
    arbitrary: fc.record({ event: fc.constant(event), isBlocking }),
  }))
  const total = (choices) => choices.reduce((sum, { weight }) => sum + weight, 0)
  const mix = (choices, share) =>
    choices.map((one) => ({ ...one, weight: Math.ceil((share * one.weight) / total(choices)) }))
  return fc.array(fc.oneof(...mix(operations, 800), ...mix(events, 200)), { maxLength: maxSteps, size: 'max' })
}

/** One run, on a database of its own. */
class Program {
  #bench
  #kind
  #db
  /** The first stands for no transaction, and has the committed state. */
  #levels
  #snapshots = []
  #isBlocking = false

  constructor(bench, kind) {
    this.#bench = bench
    this.#kind = kind
  }

  async run(options, steps, reopenAt) {
    this.#db = await this.#bench.env.openDatabase('subject', options)
    this.#levels = [{ txn: undefined, model: this.#kind.newModel(options), local: {} }]
    try {
      for (const [index, step] of steps.entries()) {
        if (index === reopenAt) await this.#reopen()
        this.#isBlocking = step.isBlocking
        await (step.event ? this[step.event]() : this.#operate(step))
      }
      while (this.#snapshots.length > 0) await this.endSnapshot()
      while (this.#levels.length > 1) await this.commit()
      await this.#compare(this.#levels[0])
      assert.deepEqual(await this.#bench.env.verify(), { problems: [] })
    } finally {
      await this.#levels[1]?.txn.abort()
      for (const { txn } of this.#snapshots) await txn.abort()
      await this.#bench.env.removeDatabase('subject')
    }
  }

  begin() {
    if (this.#levels.length > MAX_NESTING) return
    const { txn: parent, model } = this.#levels.at(-1)
    this.#levels.push({ txn: this.#bench.env.begin({ parent }), model: model.clone(), local: {} })
  }

  async commit() {
    if (this.#levels.length === 1) return
    const { txn, model } = this.#levels.pop()
    await this.#call(txn, 'commit')
    this.#levels.at(-1).model = model
  }

  async abort() {
    if (this.#levels.length === 1) return
    const { txn, model } = this.#levels.pop()
    await this.#call(txn, 'abort')
    this.#kind.afterAbort?.(this.#levels.at(-1).model, model)
    await this.#compare(this.#levels.at(-1))
  }

  /** Takes one as a transaction, and one as a scan that is not read until the end. */
  async takeSnapshot() {
    if (this.#snapshots.length === MAX_SNAPSHOTS) await this.endSnapshot()
    const txn = this.#bench.env.begin({ isolation: 'snapshot' })
    this.#snapshots.push({ txn, scan: this.#db.rangeSync(), model: this.#levels[0].model.clone(), local: {} })
  }

  async endSnapshot() {
    const [snapshot] = this.#snapshots
    if (!snapshot) return
    this.#kind.agrees([...snapshot.scan], snapshot.model)
    await this.#compare(snapshot)
    await this.#call(this.#snapshots.shift().txn, 'commit')
  }

  async evict() {
    for (let key = 0; key < BALLAST_RECORDS; key += 3) await this.#call(this.#bench.ballast, 'get', key)
  }

  checkpoint() {
    return this.#bench.env.checkpoint()
  }

  /** Whatever is open, aborted or reopened around it, a sequence only rises. */
  async takeNumber() {
    const number = await this.#call(await this.#bench.env.openSequence('numbers', { cache: 3 }), 'next')
    assert.ok(number > this.#bench.lastNumber, `the sequence gave ${number} after ${this.#bench.lastNumber}`)
    this.#bench.lastNumber = number
  }

  /** Closing aborts what is open. */
  async #reopen() {
    const { model } = this.#levels[0]
    this.#kind.afterAbort?.(model, this.#levels.at(-1).model)
    this.#levels = [{ txn: undefined, model, local: {} }]
    this.#snapshots = []
    await this.#bench.reopen()
    this.#db = await this.#bench.env.openDatabase('subject', { create: false })
    await this.#compare(this.#levels[0])
  }

  #operate({ operation, args, where }) {
    const level = { inside: this.#levels.at(-1), outside: this.#levels[0], snapshot: this.#snapshots.at(-1) }[where]
    const { txn, model, local } = level ?? this.#levels.at(-1)
    const call = (target, method, ...rest) => this.#call(target, method, ...rest)
    const collect = (options) => this.#collect({ ...options, txn })
    return this.#kind.operations[operation].run({ db: this.#db, txn, model, local, call, collect }, ...args)
  }

  async #compare({ txn, model }) {
    this.#kind.agrees(await this.#collect({ txn }), model)
  }

  async #call(target, method, ...args) {
    return target[this.#isBlocking ? `${method}Sync` : method](...args)
  }

  async #collect(options) {
    if (this.#isBlocking) return [...this.#db.rangeSync(options)]
    const entries = []
    for await (const entry of this.#db.range(options)) entries.push(entry)
    return entries
  }
}

/** The environment that all runs share, since opening one is slow. */
class Bench {
  env
  ballast
  lastNumber = 0

  async open(home) {
    this.env = await openEnvironment(ENVIRONMENT, home)
    this.ballast = await this.env.openDatabase('ballast', { pageSize: 65536, valueEncoding: 'binary' })
    if (home) return
    for (let key = 0; key < BALLAST_RECORDS; key++) this.ballast.putSync(key, Buffer.alloc(20_000))
  }

  async reopen() {
    await this.env.close()
    await this.open(this.env.home)
  }
}

/** Call it inside a test. One run in about `runsPerReopening` closes the environment at some step and opens it again. */
export async function checkAgainstModel(kind, { seed = 1, runs = 30, maxSteps = 150, runsPerReopening = 8 } = {}) {
  const bench = new Bench()
  await bench.open()
  const reopenAt = fc.noBias(fc.nat(Math.ceil((maxSteps / 2) * runsPerReopening)))
  const property = fc.asyncProperty(kind.options, programs(kind, maxSteps), reopenAt, (...drawn) =>
    new Program(bench, kind).run(...drawn),
  )
  // Shrinking replays programs by the thousand, so it is for when SEED repeats a failure.
  await fc.assert(property, {
    seed: seedOr(seed),
    numRuns: runs,
    endOnFailure: !process.env.SEED,
    includeErrorInReport: true,
  })
}
