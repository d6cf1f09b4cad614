// The real supervisor, actors and public interface, all on the calling thread and over a `FaultyDisk`. An open costs
// a few milliseconds this way. Only the actors' threads are faked, so a caller must not block on what an actor does.
// There is no replication actor, since that one does block. It changes the whole thread, so tests use it through `inWorker`.
import crypto from 'node:crypto'
import { syncBuiltinESMExports } from 'node:module'
import { BufferManager } from '../../../dist/actors/buffer/buffer-manager.js'
import { FaultScope } from '../../../dist/actors/fault-scope.js'
import { LockManager } from '../../../dist/actors/lock/lock-manager.js'
import { RunningActor } from '../../../dist/actors/running-actor.js'
import { Supervisor } from '../../../dist/actors/supervisor/supervisor.js'
import { GroupCommit } from '../../../dist/actors/transaction/group-commit.js'
import { TransactionManager } from '../../../dist/actors/transaction/transaction-manager.js'
import { EnvironmentHandle } from '../../../dist/src/api/environment.js'
import { LocalBackend } from '../../../dist/src/api/local/backend.js'
import { ThreadMembership } from '../../../dist/src/api/thread-membership.js'
import { errorFromData, errorToData } from '../../../dist/src/common/errors.js'
import { Engine } from '../../../dist/src/engine/engine.js'
import { settingsFor } from '../../../dist/src/engine/settings.js'
import { randomIntegers } from '../../support/seeds.js'
import { enumsOf } from './layouts.js'
import { giveBackMemory, takeMemory } from './used-memory.js'

const { Bell } = enumsOf('runtime/memory/control-layout')

export const HOME = '/home'
/** The least that the engine allows, so that little work makes it evict, switch log files and checkpoint. */
const SMALL = { cacheSize: 1024 * 1024, logFileSize: 16 * 1024 }

const ACTORS = {
  buffer: (engine, peer) => new BufferManager(engine, peer('commit')),
  commit: (engine) => new GroupCommit(engine),
  lock: (engine, peer) => new LockManager(engine, peer('transaction')),
  transaction: (engine, peer) => new TransactionManager(engine, peer('buffer')),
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

// As in `workers/actor.ts`, except that an error of the test's own, or a bug, ends the test.
process.on('unhandledRejection', (error) => {
  if (error?.code === 'DB_RESTARTED' || error?.code === 'DB_RUNRECOVERY') return
  if (error?.name !== 'ClowderError') throw error
  FaultScope.report(error)
})

/** Stands in for an actor's thread. */
class LocalActor {
  #name
  #running
  #onEnd
  #ending

  constructor(start, disk, onEnd) {
    this.#name = start.actor
    this.#onEnd = onEnd
    this.threadId = start.slot
    const mortalDisk = withBackgroundSyncs(disk, () => this.#ending !== undefined)
    this.#running = new RunningActor(start, mortalDisk, ACTORS[start.actor], (error) => this.stop(error))
  }

  tick() {
    return TICKS[this.#name].call(this.#running.actor)
  }

  stop(cause) {
    return (this.#ending ??= this.#running.stop().then(() => this.#onEnd(cause)))
  }
}

/** A sync in the background takes a turn, and never happens if the actor has been stopped by then. */
function withBackgroundSyncs(disk, isStopped) {
  return {
    listsRemovedFiles: disk.listsRemovedFiles,
    list: (directory) => disk.list(directory),
    remove: (file) => disk.remove(file),
    rename: (from, to) => disk.rename(from, to),
    syncDirectory: (directory) => disk.syncDirectory(directory),
    open(name, create) {
      const file = disk.open(name, create)
      return { ...file, syncInBackground: () => new Promise(setImmediate).then(() => isStopped() || file.sync()) }
    },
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
  const launch = (start, onEnd) => (hosts[start.actor] = new LocalActor(start, disk, onEnd))
  const supervisor = new Supervisor(settings, { launch }, undefined, memory)
  // `Atomics.waitAsync` keeps no event loop alive, and here nothing else does.
  const keepAlive = setInterval(() => undefined, 1000)
  supervisor.onStopped.add(() => clearInterval(keepAlive))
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
  const joined = new ThreadMembership(engine, link)
  return {
    env: new EnvironmentHandle(new LocalBackend(joined, options, () => joined.leave()), home),
    engine,
    supervisor,
    tick: () => hosts.commit.tick().then(() => hosts.transaction.tick()),
    crashActor: (name) => void hosts[name].stop(new Error('crashed on purpose')),
    unplug() {
      supervisor.thread.fail('it has been unplugged')
      return joined.leave()
    },
  }
}
