import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { coded } from '../../support/environments.js'
import { randomIntegers, seedOr } from '../../support/seeds.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { until } from '../../support/waiting.js'
import { LockModel, MODES } from './lock-model.js'

const SEED = seedOr(3)
const OBJECTS = ['a', '', 'c'.repeat(200)]
const environmentWith = sharedEnvironments()

/** Does random things to the lock manager and to the model, and compares them after each. */
class Game {
  txns = new Map()
  /** For each call of `get` that was not refused: the model's lock, and in time the real one or an error. */
  calls = []

  constructor(env, model, modes, draw) {
    Object.assign(this, { env, locks: env.locks, model, modes, draw })
    env.lockStat({ clear: true })
  }

  pick(list) {
    return list[this.draw(list.length)]
  }

  get idleLockers() {
    const { model } = this
    return [...model.parents.keys()].filter((id) => !model.isWaiting(id) && model.childrenOf(id).length === 0)
  }

  create() {
    if (this.model.parents.size >= 7) return
    if (this.draw(4) === 0) return void this.model.parents.set(this.locks.createLocker(), undefined)
    const parent = this.pick([undefined, ...[...this.txns.values()].filter(({ id }) => !this.model.isWaiting(id))])
    const txn = this.env.begin({ parent })
    this.txns.set(txn.id, txn)
    this.model.parents.set(txn.id, parent?.id)
  }

  async get(locker) {
    const [object, mode, noWait] = [this.pick(OBJECTS), this.pick(this.modes), this.draw(4) === 0]
    const call = { lock: this.model.get(locker, object, mode, noWait), ending: new AbortController() }
    const promise = this.locks.get(locker, object, mode, { noWait, signal: call.ending.signal })
    if (!call.lock) return expect(promise).rejects.toEqual(coded('DB_LOCK_NOTGRANTED'))
    this.calls.push(call)
    promise.then(
      (handle) => (call.handle = handle),
      (error) => (call.error = error),
    )
  }

  put() {
    const { lock, handle } = this.pick(this.calls.filter(({ handle }) => handle).slice(-8)) ?? {}
    if (!lock) return
    if (!this.model.held.includes(lock)) return expect(() => this.locks.put(handle)).toThrow(coded('EINVAL'))
    this.locks.put(handle)
    this.model.put(lock)
  }

  putAll(locker) {
    this.locks.vecSync(locker, [{ op: 'putAll' }])
    this.model.putWhere((lock) => lock.locker === locker)
  }

  putObject(locker) {
    const object = this.pick(OBJECTS)
    this.locks.vecSync(locker, [{ op: 'putObject', object }])
    this.model.putWhere((lock) => lock.object === object)
  }

  cancel() {
    const call = this.pick(this.calls.filter(({ lock }) => this.model.waiting.includes(lock)))
    if (!call) return
    call.ending.abort('cancelled')
    call.expectedError = 'cancelled'
    this.model.withdraw([call.lock])
  }

  end(locker) {
    const commits = this.draw(3) > 0
    if (this.txns.has(locker)) this.txns.get(locker)[commits ? 'commitSync' : 'abortSync']()
    else {
      this.putAll(locker)
      this.locks.freeLocker(locker)
    }
    this.txns.delete(locker)
    this.model.end(locker, commits)
  }

  async detect() {
    const { model } = this
    const mayBreak = model.getsStuck(true)
    const count = await this.locks.detect(this.pick(['youngest', 'oldest', 'minLocks', 'maxWrite']))
    if (!mayBreak) expect(count, 'victims without a deadlock').toBe(0)
    const victims = () => this.calls.filter(({ error, expectedError }) => error && !expectedError)
    await until(() => victims().length >= count)
    model.withdraw(victims().map(({ lock }) => lock))
    for (const call of victims()) call.expectedError = coded('DB_LOCK_DEADLOCK')
    model.counts.deadlocks += count
    expect(model.getsStuck(false), 'a deadlock is left').toBe(false)
  }

  async compare() {
    await nextTurn()
    await nextTurn()
    expect(this.env.lockStat()).toMatchObject(this.model.stat)
    for (const call of this.calls.filter(({ isChecked }) => !isChecked)) {
      const waits = this.model.waiting.includes(call.lock)
      if (!waits) await until(() => call.handle ?? call.error)
      expect([Boolean(call.handle), call.error]).toEqual([!waits && !call.expectedError, call.expectedError])
      call.isChecked = !waits
    }
  }

  async play(steps) {
    const moves = { get: 12, create: 5, put: 3, end: 3, detect: 1, cancel: 1, putAll: 1, putObject: 1 }
    const bag = Object.entries(moves).flatMap(([move, weight]) => Array(weight).fill(move))
    for (let step = 0; step < steps; step++) {
      const move = this.pick(bag)
      const locker = this.pick(this.idleLockers)
      if (locker !== undefined || this[move].length === 0) await this[move](locker)
      await this.compare()
    }
    while (this.model.parents.size > 0) {
      if (this.idleLockers.length > 0) this.end(this.idleLockers[0])
      else this.cancel()
      await this.compare()
    }
  }
}

test(`the five modes follow the model (seed ${SEED})`, async () => {
  const model = new LockModel()
  await new Game(await environmentWith({ deadlockPolicy: 'manual' }), model, MODES, randomIntegers(SEED)).play(4000)
  for (const count of Object.values(model.counts)) expect(count).toBeGreaterThan(5)
})

test(`so does a random matrix that is not symmetric (seed ${SEED})`, async () => {
  const draw = randomIntegers(SEED, 1)
  const modes = Array.from({ length: 32 }, (_, mode) => mode)
  const lockConflicts = modes.map(() => modes.map(() => draw(2)))
  const model = new LockModel((requested, held) => lockConflicts[requested][held] === 1)
  const env = await environmentWith({ deadlockPolicy: 'manual', lockConflicts })
  await new Game(env, model, [0, 1, 2, 15, 30, 31], draw).play(2000)
})

test('a model with one wrong rule is found out', async () => {
  const env = await environmentWith({ deadlockPolicy: 'manual' })
  const { conflict } = new LockModel()
  const wrong = new LockModel((a, b) => conflict(a, b) || (a === 'iwr' && b === 'iwr'))
  const game = new Game(env, wrong, ['iwr'], randomIntegers(SEED))
  await expect(game.play(1000)).rejects.toMatchObject({ name: 'AssertionError' })
  for (const { ending } of game.calls) ending.abort()
  for (const [locker, parent] of wrong.parents) if (parent === undefined) game.end(locker)
})
