// The real supervisor, actors and public interface, all on the calling thread and over a `FaultyDisk`. An open costs
// a few milliseconds this way. Only the actors' threads are faked, so a caller must not block on what an actor does.
// There is no replication actor, since that one does block. It changes the whole thread, so tests use it through `inWorker`.
import crypto from 'node:crypto'
import { EventEmitter } from 'node:events'
import { syncBuiltinESMExports } from 'node:module'
import { BufferManager } from '../../../dist/actors/buffer/buffer-manager.js'
import { LockManager } from '../../../dist/actors/lock/lock-manager.js'
import { Supervisor } from '../../../dist/actors/supervisor/supervisor.js'
import { GroupCommit } from '../../../dist/actors/transaction/group-commit.js'
import { TransactionManager } from '../../../dist/actors/transaction/transaction-manager.js'
import { EnvironmentHandle } from '../../../dist/src/api/environment.js'
import { LocalBackend } from '../../../dist/src/api/local/backend.js'
import { Session } from '../../../dist/src/api/session.js'
import { errorFromData, errorToData } from '../../../dist/src/common/errors.js'
import { Engine } from '../../../dist/src/engine/engine.js'
import { Peer, serve } from '../../../dist/src/engine/rpc.js'
import { settingsFor } from '../../../dist/src/engine/settings.js'
import { threadWord } from '../../../dist/src/runtime/memory/control-layout.js'
import { Thread } from '../../../dist/src/runtime/memory/thread.js'
import { randomIntegers } from '../../support/seeds.js'
import { enumsOf } from './layouts.js'
import { giveBackMemory, takeMemory } from './used-memory.js'

const { Bell, ThreadWord } = enumsOf('runtime/memory/control-layout')

export const HOME = '/home'
/** The least that the engine allows, so that little work makes it evict, switch log files and checkpoint. */
const SMALL = { cacheSize: 1024 * 1024, logFileSize: 16 * 1024 }

const ACTORS = {
  buffer: (engine, calls) => new BufferManager(engine, new Peer(calls.commit)),
  commit: (engine) => new GroupCommit(engine),
  lock: (engine, calls) => new LockManager(engine, new Peer(calls.transaction)),
  transaction: (engine, calls) => new TransactionManager(engine, new Peer(calls.buffer)),
}

const never = () => new Promise(() => undefined)
const liveActors = new Set()

// The real loop ends only with its thread, and here would keep the memory of every environment.
Thread.prototype.answerBell = async function (answer) {
  const { words } = this.control
  const bell = threadWord(this.slot) + ThreadWord.Bell
  this.stopAnswering = () => {
    answer = undefined
    Atomics.notify(words, bell)
  }
  while (answer) {
    const { async, value } = Atomics.waitAsync(words, bell, 0)
    await (async ? value : new Promise(setImmediate))
    const bells = answer ? Atomics.exchange(words, bell, 0) : 0
    if (bells !== 0) answer(bells)
  }
}

const { answer } = TransactionManager.prototype
const TICKS = { commit: GroupCommit.prototype.tick, transaction: TransactionManager.prototype.tick }

/**
 * Makes each run of a scenario write the same bytes, for a test that needs what it finds there. From now on nothing
 * purges, syncs or checkpoints unless it is asked to, and what the engine leaves to chance follows one seed.
 */
export function makeRepeatable() {
  GroupCommit.prototype.tick = TransactionManager.prototype.tick = async () => undefined
  TransactionManager.prototype.answer = function (bells) {
    return answer.call(this, bells & ~Bell.Maintain)
  }
  const random = randomIntegers(1)
  crypto.randomInt = random
  Math.random = () => random(2 ** 32) / 2 ** 32
  syncBuiltinESMExports()
}

// As in `workers/actor.ts`. Work that nobody awaits is mostly the transaction actor's.
process.on('unhandledRejection', (error) => {
  if (error?.code === 'DB_RESTARTED' || error?.code === 'DB_RUNRECOVERY') return
  if (error?.name !== 'ClowderError') throw error
  ;[...liveActors].findLast(({ name }) => name === 'transaction')?.crash(error)
})

/** Stands in for an actor's `Worker`. */
class ActorHost extends EventEmitter {
  #disk
  #start
  #engine
  #actor
  #isDead = false

  constructor(name, disk) {
    super()
    this.name = name
    this.#disk = disk
  }

  postMessage(start) {
    this.#start = start
    this.#engine = new Engine(start, this.#mortalDisk())
    const { thread } = this.#engine
    thread.epoch = thread.state
    thread.control.words[threadWord(start.slot) + ThreadWord.NodeThreadId] = start.slot
    this.#actor = ACTORS[this.name](this.#engine, start.calls)
    for (const port of start.serves) serve(this.#actor, port)
    void thread.answerBell((bells) => void this.#actor.answer(bells))
    liveActors.add(this)
  }

  tick() {
    return TICKS[this.name].call(this.#actor)
  }

  crash(error) {
    this.emit('error', error)
    void this.terminate()
  }

  /** Whatever it has under way stops at its next wait, for ever. */
  async terminate() {
    if (this.#isDead) return
    this.#isDead = true
    if (liveActors.delete(this)) {
      const { driver, thread } = this.#engine
      thread.enter = () => false
      driver.sleeper.sleep = never
      thread.stopAnswering()
      this.#actor.close()
      this.#engine.close()
      for (const port of [...this.#start.serves, ...Object.values(this.#start.calls)]) port.close()
    }
    await new Promise(setImmediate)
    this.emit('exit')
  }

  #mortalDisk() {
    const disk = this.#disk
    const turn = () => new Promise(setImmediate).then(() => this.#isDead && never())
    return {
      list: (directory) => disk.list(directory),
      remove: (file) => disk.remove(file),
      rename: (from, to) => disk.rename(from, to),
      syncDirectory: (directory) => disk.syncDirectory(directory),
      open(name, create) {
        const file = disk.open(name, create)
        return { ...file, syncInBackground: () => turn().then(file.sync) }
      },
    }
  }
}

/** As errors are when they have crossed threads. */
const relayed = (error) => errorFromData(errorToData(error))

/** Returns `env`, its `engine` and `supervisor`, `tick()`, `crashActor(name)`, and `unplug()`, after which it does no I/O. */
export async function openOnDisk(disk, { home = HOME, prepareMemory, ...options } = {}) {
  const source = { url: new URL('./faulty-disk.js', import.meta.url).href, data: disk }
  const settings = settingsFor(home, { ...SMALL, ...options }, source)
  const memory = takeMemory(settings)
  prepareMemory?.(memory)
  const hosts = {}
  const supervisor = new Supervisor(settings, (name) => (hosts[name] = new ActorHost(name, disk)), undefined, memory)
  // `Atomics.waitAsync` keeps no event loop alive, and here nothing else does.
  const keepAlive = setInterval(() => undefined, 1000)
  supervisor.onStopped.add(() => {
    clearInterval(keepAlive)
    supervisor.thread.stopAnswering?.()
  })
  let stopping
  const stop = () => (stopping ??= supervisor.stop().then(() => giveBackMemory(supervisor.memory)))
  try {
    await supervisor.start()
  } catch (error) {
    await stop()
    throw relayed(error)
  }
  const membership = await supervisor.admit(0)
  if (!membership) throw supervisor.thread.failure()
  const service = { ask: (...args) => supervisor.ask(...args), detach: () => supervisor.dismiss(membership.slot) }
  const link = {
    call: (method, ...args) => service[method](...args).catch((error) => Promise.reject(relayed(error))),
    close: stop,
  }
  const engine = new Engine(membership, disk)
  const session = new Session(engine, link)
  return {
    env: new EnvironmentHandle(new LocalBackend(session, options, () => session.leave()), home),
    engine,
    supervisor,
    tick: () => hosts.commit.tick().then(() => hosts.transaction.tick()),
    crashActor: (name) => hosts[name].crash(new Error('crashed on purpose')),
    unplug() {
      supervisor.thread.fail('it has been unplugged')
      return session.leave()
    },
  }
}
