import fs from 'node:fs'
import { onTestFinished, vi } from 'vitest'
import { BufferManager } from '../../actors/buffer/buffer-manager.js'
import { LockManager } from '../../actors/lock/lock-manager.js'
import { GroupCommit } from '../../actors/transaction/group-commit.js'
import { TransactionManager } from '../../actors/transaction/transaction-manager.js'
import { Keyspace } from '../../src/storage/records/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span } from '../../src/storage/records/span.js'
import { Bytes } from '../../src/common/bytes.js'
import { dataFileName } from '../../src/regions/buffer/file-id.js'
import { Engine } from '../../src/engine/engine.js'
import { settingsFor } from '../../src/engine/settings.js'
import { allocateSharedMemory } from '../../src/engine/shared-memory.js'
import * as clock from '../../src/runtime/clock.js'
import { nodeFileSystem } from '../../src/runtime/fs/node-file-system.js'
import { Control, Slot, ThreadWord, threadWord } from '../../src/runtime/memory/control-layout.js'
import { perform } from '../../src/runtime/memory/wait.js'
import { TreeId } from '../../src/storage/btree/meta-layout.js'
import { scratchDirectory } from './environments.js'
import { isPending } from './waiting.js'

const SLOTS = { buffer: Slot.Buffers, commit: Slot.Commits, lock: Slot.Locks, transaction: Slot.Transactions }
const NEVER_FIRES = { ref: () => NEVER_FIRES, unref: () => NEVER_FIRES, refresh: () => NEVER_FIRES }
const TXN = { isolation: 'serializable', durability: 'none', noWait: false, lockTimeoutMs: 0, deadlineMs: Infinity }

export const bytesOf = (text) => Bytes.from(Buffer.from(text))

/** The real disk, which notes each change as "write log", "sync data" and so on. */
function notingFileSystem(note) {
  const noting =
    (file, method, event) =>
    (...args) => (note(event), file[method](...args))
  return Object.assign(Object.create(nodeFileSystem), {
    open(path, create) {
      const file = nodeFileSystem.open(path, create)
      const kind = /(\w+)[^/\\]*$/.exec(path)[1]
      return {
        read: (...args) => file.read(...args),
        size: () => file.size(),
        close: () => file.close(),
        write: noting(file, 'write', `write ${kind}`),
        truncate: noting(file, 'truncate', `truncate ${kind}`),
        sync: noting(file, 'sync', `sync ${kind}`),
        syncInBackground: noting(file, 'syncInBackground', `sync ${kind}`),
      }
    },
  })
}

/** What one thread of a user would do, in terms of the engine. All of it is async, so it leaves its I/O to the actors. */
class Caller {
  constructor(readonly engine) {}

  step(work) {
    return this.engine.driver.run(perform(work))
  }

  begin(settings = {}, parent?) {
    return this.engine.driver.call(() => this.engine.transactions.begin({ ...TXN, ...settings }, parent))
  }

  commit(txn) {
    return this.step(() => this.engine.transactions.commit(txn))
  }

  abort(txn) {
    return this.engine.driver.run(this.engine.transactions.abort(txn))
  }

  put(db, txn, key, value) {
    const records = this.records(db)
    return this.step(() => records.put(txn, bytesOf(key), bytesOf(value)))
  }

  delete(db, txn, key) {
    const records = this.records(db)
    return this.step(() => records.delete(txn, bytesOf(key)))
  }

  async get(db, key, txn?) {
    const [records, out] = [this.records(db), new Bytes()]
    return (await this.step(() => records.get(txn, bytesOf(key), false, out))) ? out.content().toString() : undefined
  }

  /** Every record, as `[key, value]`. */
  async range(db, txn, reverse = false) {
    const [records, batch, entries] = [this.records(db), new Batch(), []]
    for (const span = new Span(undefined, undefined, reverse); !span.isDone;) {
      await this.engine.driver.run(records.fill(records.readingOf(txn, false), span, batch, MAX_BATCH_RECORDS))
      for (let index = 0; index < batch.count; index++)
        entries.push([batch.key(index), batch.value(index)].map((bytes) => bytes.content().toString()))
    }
    return entries
  }

  /** Commits each value under its key, and deletes the keys that have none. */
  async write(db, entries) {
    const txn = this.begin()
    for (const [key, value] of entries)
      await (value === undefined ? this.delete(db, txn, key) : this.put(db, txn, key, value))
    await this.commit(txn)
  }

  records({ fileId }) {
    return new Keyspace(this.engine, this.engine.forest.tree(fileId, TreeId.Records))
  }
}

/**
 * A whole environment on the test's own thread. No actor hears its bell, and none ticks, unless the test says
 * so: a wake-up that the engine loses is lost for good.
 */
export class Threadless {
  readonly asked = []
  readonly disk = []
  /** Called before each change to the disk. */
  onDisk = (_event) => {}
  readonly actors
  /** Does what the transaction actor's timers would. */
  readonly tick
  /** The one that was started last. */
  checkpoint = Promise.resolve()
  readonly #engines = []
  readonly #membership
  readonly #fileSystem = notingFileSystem((event) => {
    this.onDisk(event)
    if (event !== this.disk.at(-1)) this.disk.push(event)
  })
  #nextSlot = Slot.FirstCaller

  private constructor(
    readonly home,
    options,
  ) {
    const settings = settingsFor(home, options)
    this.#membership = { settings, memory: allocateSharedMemory(settings) }
    const control = new Int32Array(this.#membership.memory.control)
    control[Control.ActorState] = control[Control.CallerState] = 1
    const to = (actor) => ({
      call: (method, ...args) => (this.asked.push(`${actor} ${method}`), this.actors[actor][method](...args)),
    })
    this.actors = {
      buffer: new BufferManager(this.#engine(Slot.Buffers), to('commit')),
      commit: new GroupCommit(this.#engine(Slot.Commits)),
      lock: new LockManager(this.#engine(Slot.Locks), to('transaction')),
      transaction: new TransactionManager(this.#engine(Slot.Transactions), to('buffer')),
    }
    const { commit, transaction } = this.actors
    const ticks = [commit, transaction].map((actor) => actor.tick.bind(actor))
    this.tick = async () => {
      for (const tick of ticks) await tick()
    }
    commit.tick = transaction.tick = async () => undefined
    const checkpoint = transaction.checkpoint.bind(transaction)
    transaction.checkpoint = () => (this.checkpoint = checkpoint())
  }

  static async open(options = {}, home = scratchDirectory()) {
    const rig = await Threadless.recover(options, home)
    await rig.answering(rig.checkpoint)
    return rig
  }

  /** The checkpoint that follows recovery may still be under way, and `crash` does not stop it. */
  static async recover(options, home) {
    // Without the sleepers' periodic check, a lost wake-up hangs the test.
    const intervals = vi.spyOn(clock, 'setInterval').mockReturnValue(NEVER_FIRES)
    const rig = new Threadless(home, options)
    onTestFinished(() => {
      rig.crash()
      intervals.mockRestore()
    })
    await rig.answering(rig.actors.transaction.recover())
    return rig
  }

  /** A thread that joins, in a new slot unless it is given that of one which has left. */
  caller(slot = this.#nextSlot++) {
    new Int32Array(this.#membership.memory.control)[Control.SlotsUsed] = this.#nextSlot
    return new Caller(this.#engine(slot))
  }

  database(name = 'db', options = { pageSize: 512 }) {
    return this.answering(this.actors.transaction.openDatabase(name, options, 0))
  }

  /** The bells that an actor has not answered. */
  bells(actor) {
    return new Int32Array(this.#membership.memory.control)[threadWord(SLOTS[actor]) + ThreadWord.Bell]
  }

  answer(actor) {
    const control = new Int32Array(this.#membership.memory.control)
    return this.actors[actor].answer(Atomics.exchange(control, threadWord(SLOTS[actor]) + ThreadWord.Bell, 0))
  }

  /** Lets all actors answer their bells until the promise settles. */
  async answering(promise) {
    const answers = []
    while (await isPending(promise, 1)) {
      for (const actor of Object.keys(SLOTS)) if (this.bells(actor) !== 0) answers.push(this.answer(actor))
    }
    await Promise.all(answers)
    return promise
  }

  pathOf({ fileId }) {
    return `${this.home}/${dataFileName(fileId)}`
  }

  sizeOf(db) {
    return fs.statSync(this.pathOf(db)).size
  }

  /** Drops all that is in memory. */
  crash() {
    for (const actor of Object.values(this.actors)) actor.close()
    for (const engine of this.#engines.splice(0)) engine.close()
  }

  #engine(slot) {
    const engine = new Engine({ ...this.#membership, slot }, this.#fileSystem)
    if (slot < Slot.FirstCaller) engine.thread.epoch = engine.thread.state
    this.#engines.push(engine)
    return engine
  }
}

/** Entries for `write`, in key order. */
export const numbered = (count, value?) => Array.from({ length: count }, (_, n) => [String(n).padStart(6, '0'), value])
