import { setTimeout as sleep } from 'node:timers/promises'
import type { Worker } from 'node:worker_threads'
import { ClowderError, messageOf } from '../../src/common/errors.js'
import { Serial } from '../../src/common/serial.js'
import type { Membership } from '../../src/engine/engine.js'
import { homeDirectory } from '../../src/engine/home-directory.js'
import type { ActorName } from '../../src/engine/protocol.js'
import type { Caller } from '../../src/engine/rpc.js'
import type { Settings } from '../../src/engine/settings.js'
import { clearSharedMemory, type SharedMemory } from '../../src/engine/shared-memory.js'
import { nextTurn } from '../../src/runtime/clock.js'
import { loadFileSystem } from '../../src/runtime/fs/node-file-system.js'
import { Log } from '../../src/regions/log/log.js'
import {
  Control,
  Counter,
  Gate,
  isInsideGate,
  Slot,
  State,
  Threads,
  ThreadWord,
  threadWord,
} from '../../src/runtime/memory/control-layout.js'
import { Region } from '../../src/runtime/memory/region.js'
import { acrossRestarts } from '../../src/runtime/memory/restarts.js'
import { Thread } from '../../src/runtime/memory/thread.js'
import { GroupState } from '../../src/regions/txn/group-state.js'
import { clearPin } from '../../src/regions/txn/txn-layout.js'
import { ACTOR_SLOTS, ActorGroup } from './actor-group.js'
import type { ActorLauncher } from './actor-threads.js'
import { ReplicationThread } from './replication-thread.js'
import { Polls } from '../../src/runtime/memory/pacing.js'

type AnyService = Record<string, (...args: unknown[]) => unknown>

/** If the engine crashes by itself more than this often within the window, restarting is not helping, and it stops. */
const MAX_CRASHES = 5
const CRASH_WINDOW_MS = 10_000

/** Starts the actors, admits threads, and restarts the engine in place when a thread dies inside it. */
export class Supervisor {
  readonly settings: Settings
  readonly memory: SharedMemory
  readonly thread: Thread
  readonly replication: ReplicationThread
  /** Called once no thread will touch the files again. */
  readonly onStopped = new Set<() => unknown>()

  private readonly words: Int32Array
  private readonly launcher: ActorLauncher
  /** Starts, restarts and the stop, one at a time. */
  private readonly changes = new Serial()
  private readonly members = new Set<number>()
  /** The slots of members, and of former members whose locks and transactions are still being cleaned up. */
  private readonly taken = new Set<number>()
  private readonly departures = new Set<Promise<void>>()
  private actors: ActorGroup
  private crashTimesMs: number[] = []
  private lastCrash = 'a step ended in an unexpected error'
  private restartIsExplained = false
  private isRecovering = false
  private isStopped = false
  private stopping: Promise<void> | undefined = undefined

  /** `memory` is new, or that of a supervisor which has died. */
  constructor(settings: Settings, launcher: ActorLauncher, spawnReplication: () => Worker, memory: SharedMemory) {
    this.settings = settings
    this.memory = memory
    this.thread = new Thread(memory.control, Slot.Supervisor)
    this.words = this.thread.control.words
    this.thread.epoch = this.words[Control.LastEpoch]
    this.launcher = launcher
    this.actors = this.newActorGroup()
    this.replication = new ReplicationThread({
      shared: { settings, memory: this.memory },
      spawn: spawnReplication,
      askTransactions: (method, args) => this.ask('transaction', method, args),
      onCrash: (cause) => this.replicationCrashed(cause),
      onLost: (cause) => this.thread.fail(cause),
    })
  }

  /** Rejects with the reason if recovery fails. The caller must own the directory. */
  async start(): Promise<void> {
    await this.changes.run(() => this.beginEpoch())
    this.answerBell()
  }

  /**
   * Instead of `start`: recovers in place while the surviving members stay attached, and cleans up after the dead ones.
   */
  async takeOver(alive: number[]): Promise<void> {
    const slots = Array.from({ length: this.thread.slotsUsed }, (_, slot) => slot).slice(Slot.FirstCaller)
    const dead = slots.filter((slot) => !alive.includes(slot))
    for (const slot of slots) this.taken.add(slot)
    for (const slot of alive) this.members.add(slot)
    for (const slot of dead) this.vacate(slot)
    this.forgetReplication()
    this.restartIsExplained = true
    this.answerBell()
    await this.restart()
    this.replication.resume()
    for (const slot of dead) await this.clearUpAfter(slot)
  }

  /** 0 if the slot has no member. */
  ticketOf(slot: number): number {
    return Atomics.load(this.words, threadWord(slot) + ThreadWord.Ticket)
  }

  /** Undefined if the environment has shut down meanwhile. */
  async admit(nodeThreadId: number): Promise<Membership | undefined> {
    while (!this.changes.isIdle) await this.changes.drained()
    if (this.isStopped || this.state === State.Failed) return undefined
    let slot: number = Slot.FirstCaller
    while (this.taken.has(slot)) slot++
    if (slot === Threads.Max) {
      throw new ClowderError('ENOMEM', `at most ${Threads.Max - Slot.FirstCaller} threads can have an environment open`)
    }
    this.members.add(slot)
    this.taken.add(slot)
    this.words.fill(0, threadWord(slot), threadWord(slot) + ThreadWord.Counters)
    this.words[threadWord(slot) + ThreadWord.NodeThreadId] = nodeThreadId
    this.words[threadWord(slot) + ThreadWord.Ticket] = this.nextOf(Control.LastTicket)
    Atomics.store(this.words, Control.SlotsUsed, Math.max(slot + 1, this.thread.slotsUsed))
    return { settings: this.settings, memory: this.memory, slot }
  }

  /** For a member that has closed, or whose thread has ended. When the last one goes, the environment shuts down. */
  async dismiss(slot: number): Promise<void> {
    if (!this.members.delete(slot)) return
    const departure = this.seeOff(slot)
    this.departures.add(departure)
    await departure.finally(() => this.departures.delete(departure))
    // A thread that was ended just before may be the last to be cleared up after, and so the one that shuts down. The
    // last `close` must not return while that still writes files. The turn lets its closed connection be noticed.
    if (this.members.size > 0) await nextTurn()
    if (this.members.size === 0) await Promise.allSettled(this.departures)
  }

  /** Recovers in place, for a reason that is not the engine's fault. */
  restart(): Promise<void> {
    // If a restart is already under way, no caller has got past the gate since it began, so a second one is not needed.
    if (this.state > 0) {
      this.restartIsExplained = true
      this.thread.requestRestart()
    }
    return this.changes.run(() => this.followState())
  }

  ask(actor: ActorName, method: string, args: unknown[]): Promise<unknown> {
    const send = async (): Promise<unknown> => {
      while (!this.changes.isIdle) await this.changes.drained()
      if (this.isStopped) throw this.thread.failure()
      return (this.actors.peer(actor) as Caller<AnyService>).call(method, ...args)
    }
    return acrossRestarts(send, () => this.changes.run(() => this.followState()))
  }

  stopIfUnused(): Promise<void> {
    return this.changes.run(async () => {
      if (this.taken.size > 0 || this.isStopped) return
      try {
        await this.replication.shutDown(() => this.state > 0)
        // Nobody will open a temporary environment's files again.
        const leavesFiles = !this.settings.isTemporary || this.settings.logArchive !== undefined
        if (this.state > 0 && leavesFiles) await this.actors.peer('transaction').call('shutDown')
      } finally {
        await this.stop()
      }
    })
  }

  stop(): Promise<void> {
    return (this.stopping ??= this.stopOnce())
  }

  private async stopOnce(): Promise<void> {
    this.isStopped = true
    this.thread.stopAnswering()
    await this.actors.stop(this.thread.fail('it has been closed'))
    await this.replication.stop(this.thread.failure())
    await this.drainMembers()
    for (const release of this.onStopped) await release()
  }

  private get state(): number {
    return Math.min(Atomics.load(this.words, Control.CallerState), Atomics.load(this.words, Control.ActorState))
  }

  private answerBell(): void {
    void this.thread.answerBell(() => void this.changes.run(() => this.followState()))
  }

  /** Counts from 1 to the largest positive word, and then from 2: epoch 1 is that of the open. */
  private nextOf(counter: Control): number {
    const last = this.words[counter]
    return (this.words[counter] = last === 0x7fffffff ? 2 : last + 1)
  }

  /** Returns the state of the thread's gate, which tells whether it died inside the engine. */
  private vacate(slot: number): Gate {
    Atomics.store(this.words, threadWord(slot) + ThreadWord.Ticket, 0)
    // The thread may have died between setting a bell and waking the actor. Nobody else would wake it, since the bell
    // is already set.
    for (let actor = 1; actor < Slot.FirstCaller; actor++)
      Atomics.notify(this.words, threadWord(actor) + ThreadWord.Bell)
    return Atomics.exchange(this.words, threadWord(slot) + ThreadWord.Gate, Gate.Outside)
  }

  private async seeOff(slot: number): Promise<void> {
    if (this.vacate(slot) >= Gate.Writing) await this.restart()
    await this.clearUpAfter(slot)
  }

  /** Needed after a restart too, which keeps a thread's snapshot pin and its prepared transactions. */
  private async clearUpAfter(slot: number): Promise<void> {
    await this.replication.forgetThread(slot)
    await this.ask('lock', 'forgetThread', [slot]).catch((error: unknown) => this.thread.fail(error))
    this.taken.delete(slot)
    await this.stopIfUnused()
  }

  private newActorGroup(): ActorGroup {
    const actors = new ActorGroup(this.launcher, (actor, cause) => {
      // A crash during recovery would happen again in the next one, so it is not retried.
      if (this.isRecovering)
        return void actors.stop(this.thread.fail(`the ${actor} actor crashed: ${messageOf(cause)}`))
      this.lastCrash = `the ${actor} actor crashed: ${messageOf(cause)}`
      this.thread.requestRestart()
      void actors.stop()
    })
    return actors
  }

  private replicationCrashed(cause: unknown): void {
    this.lastCrash = `the replication actor crashed: ${messageOf(cause)}`
    this.forgetReplication()
    this.thread.requestRestart()
  }

  /** What the actor knew of the group died with it, so the site recovers as a client that knows no master. */
  private forgetReplication(): void {
    new GroupState(new Region(this.memory.replication)).forgetMaster()
    this.words.fill(0, threadWord(Slot.Replication), threadWord(Slot.Replication) + ThreadWord.Counters)
  }

  private async beginEpoch(): Promise<void> {
    const epoch = (this.thread.epoch = this.nextOf(Control.LastEpoch))
    Atomics.compareExchange(this.words, Control.ActorState, State.Restarting, epoch)
    this.isRecovering = true
    await this.actors.recover({ settings: this.settings, memory: this.memory })
    this.isRecovering = false
    Atomics.compareExchange(this.words, Control.CallerState, State.Restarting, epoch)
    this.thread.announceState()
  }

  private async followState(): Promise<void> {
    if (this.isStopped || this.state > 0) return
    try {
      if (this.state === State.Restarting) await this.recoverInPlace()
    } catch (error) {
      this.thread.fail(error)
    }
    if (this.state === State.Failed) await this.stop()
  }

  private async recoverInPlace(): Promise<void> {
    const changesRole = new GroupState(new Region(this.memory.replication)).takeWantedRestart()
    const isForOverflow = Atomics.exchange(this.words, Control.Overflowed, 0) === 1
    if (!this.restartIsExplained && !changesRole && !isForOverflow) this.countCrash()
    this.restartIsExplained = false
    this.thread.requestRestart()
    await this.actors.stop()
    this.actors = this.newActorGroup()
    await this.drainMembers()
    if (this.state === State.Failed) return
    await this.salvageLog()
    clearSharedMemory(this.memory)
    for (const slot of Object.values(ACTOR_SLOTS)) {
      this.words.fill(0, threadWord(slot), threadWord(slot) + ThreadWord.Counters)
      clearPin(this.memory.transactions, slot)
    }
    this.thread.counters[Counter.Restarts]++
    await this.beginEpoch()
  }

  private countCrash(): void {
    const now = performance.now()
    this.crashTimesMs = [...this.crashTimesMs.filter((time) => now - time < CRASH_WINDOW_MS), now]
    if (this.crashTimesMs.length > MAX_CRASHES) throw new Error(`it keeps crashing; the last time, ${this.lastCrash}`)
  }

  /** A member that dies meanwhile is dismissed, which opens its gate. */
  private async drainMembers(): Promise<void> {
    const isInside = (slot: number): boolean =>
      isInsideGate(Atomics.compareExchange(this.words, threadWord(slot) + ThreadWord.Gate, Gate.Broken, Gate.Outside))
    const slots = (): number[] => [...this.members, ...(this.replication.isRunning ? [Slot.Replication] : [])]
    while (slots().some(isInside)) await sleep(Polls.UnannouncedMs)
  }

  /** Every commit record that was appended survives, so a caller knows the outcome of a commit that was cut off. */
  private async salvageLog(): Promise<void> {
    const { fileSystem, logFileSize } = this.settings
    const directory = homeDirectory(this.settings, await loadFileSystem(fileSystem), this.thread)
    const log = new Log(
      new Region(this.memory.transactions),
      new Thread(this.memory.control, Slot.Supervisor),
      directory,
      logFileSize,
    )
    try {
      log.writeUnguarded()
    } finally {
      log.files.close()
    }
  }
}
