import { ClowderError, isStackOverflow, messageOf } from '../../common/errors.js'
import { nextTurn, nowMs } from '../clock.js'
import {
  Bell,
  Channel,
  Control,
  Counter,
  Gate,
  Sleeper,
  Slot,
  State,
  ThreadWord,
  threadWord,
  type Topic,
} from './control-layout.js'
import { Holdings, IS_CHECKED } from './holdings.js'
import type { Observer, Stall } from './observer.js'
import { loadAcquire, Region, storeRelease } from './region.js'
import type { Procedure } from './wait.js'

export const restarted = (): ClowderError =>
  new ClowderError(
    'DB_RESTARTED',
    'the engine has restarted, because a thread died inside it or its site changed roles, and has rolled this work back. Run it again.',
  )

/** No state word ever holds it. */
const RETIRED_EPOCH = -2

/** One thread's place in the control block: its gate, its counters, and the ways to wake the others. */
export class Thread {
  readonly slot: number
  readonly control: Region
  readonly counters: Float64Array
  readonly holdings: Holdings
  /** Its gate word, for code that must not make a call because the stack has overflowed. */
  readonly gate: Int32Array
  /** The epoch that this thread's private state belongs to. */
  epoch = 0
  /** Whether the current step may do I/O itself, where an async caller would hand it to an actor. */
  doesOwnIo = true
  /** Whether the current step's caller parks its thread to wait. */
  parks = true
  /** Whether this is an actor whose thread serves other environments too, and so must not block in a sync. */
  isShared = false
  /** Drops private state that points into regions which a restart has cleared. */
  readonly onNewEpoch: Array<() => void> = []
  /** The procedure whose step is running, if there is one. */
  running: Procedure<unknown> | undefined = undefined
  /** Set by the driver, so that waking oneself needs no trip through the kernel. */
  onOwnWake: ((channel: number) => void) | undefined = undefined
  /** Called after each long sleep. Says whether the supervisor's thread is still there. */
  supervisorIsAlive: () => boolean = () => true
  observer: Observer | undefined = undefined

  private readonly words: Int32Array<SharedArrayBuffer>
  private readonly gateWord: number
  private readonly stateWord: number
  private isAnswering = true
  private isRetired = false

  constructor(control: SharedArrayBuffer, slot: number) {
    this.slot = slot
    this.holdings = new Holdings(slot)
    this.control = new Region(control)
    this.words = this.control.words
    this.gateWord = threadWord(slot) + ThreadWord.Gate
    // The replication actor outlives a restart and takes no part in recovery, so it waits as callers do.
    const recovers = slot < Slot.Replication || slot === Slot.Commits
    this.stateWord = recovers ? Control.ActorState : Control.CallerState
    this.gate = new Int32Array(control, this.gateWord * 4, 1)
    this.counters = new Float64Array(control, (threadWord(slot) + ThreadWord.Counters) * 4, Counter.Max)
  }

  get state(): number {
    return Atomics.load(this.words, this.stateWord)
  }

  get isProfiled(): boolean {
    return this.words[Control.Profiling] !== 0
  }

  /** The time to give to `endStall`, or 0 when no profile wants it. */
  beginStall(): number {
    return this.isProfiled ? nowMs() : 0
  }

  endStall(stall: Stall, startMs: number): void {
    if (startMs !== 0 && this.isProfiled) this.observer?.stalled(stall, startMs)
  }

  /** One more than the highest slot ever given out. */
  get slotsUsed(): number {
    return Atomics.load(this.words, Control.SlotsUsed)
  }

  nodeThreadId(slot: number): number {
    return this.words[threadWord(slot) + ThreadWord.NodeThreadId]
  }

  /** False while the engine restarts. Throws if it has failed. */
  enter(gate: Gate): boolean {
    if (this.words[this.gateWord] === Gate.Broken) this.restartAfterOverflow()
    Atomics.store(this.words, this.gateWord, gate)
    const state = loadAcquire(this.words, this.stateWord)
    return (state === this.epoch && state > 0) || this.enterNewState(state)
  }

  /** Turns a reading step into a writing one. */
  harden(): void {
    Atomics.store(this.words, this.gateWord, Gate.Writing)
  }

  get isWriting(): boolean {
    return this.words[this.gateWord] === Gate.Writing
  }

  leave(): void {
    if (IS_CHECKED) this.checkHoldings()
    storeRelease(this.words, this.gateWord, Gate.Outside)
  }

  /** For loops that wait inside a step: whoever they wait for may be dead. */
  throwIfStopped(): void {
    this.checkOthers()
    const state = this.state
    if (state !== this.epoch) throw state === State.Failed ? this.failure() : restarted()
  }

  /** For a thread that has waited long: looks for the faults that nobody announces. */
  checkOthers(): void {
    if (!this.supervisorIsAlive()) this.fail('its supervisor thread has ended')
    for (let slot = Slot.FirstCaller, end = this.slotsUsed; slot < end; slot++) {
      const gate = threadWord(slot) + ThreadWord.Gate
      if (Atomics.load(this.words, gate) !== Gate.Broken) continue
      this.restartAfterOverflow()
      // That restart may be over by now, and the gate broken anew.
      if (Atomics.compareExchange(this.words, gate, Gate.Broken, Gate.Outside) === Gate.Broken)
        this.restartAfterOverflow()
    }
  }

  private restartAfterOverflow(): void {
    const epoch = Atomics.load(this.words, Control.CallerState)
    if (epoch > 0) Atomics.store(this.words, Control.Overflowed, 1)
    // An earlier try may have run out of stack after it had changed the state.
    this.requestRestart(Math.max(epoch, State.Restarting))
  }

  /** Stops the environment for good, in every thread. The first cause is the one that all report. */
  fail(cause: unknown): ClowderError {
    if (this.slot >= Slot.FirstCaller && isStackOverflow(cause)) throw cause
    if (this.isRetired) return restarted()
    if (Atomics.compareExchange(this.words, Control.FailureClaimed, 0, 1) === 0) {
      this.control.writeText(Control.FailureText, Control.FailureTextWords, messageOf(cause))
    }
    Atomics.store(this.words, Control.CallerState, State.Failed)
    Atomics.store(this.words, Control.ActorState, State.Failed)
    this.announceState()
    return this.failure()
  }

  failure(): ClowderError {
    const cause = this.control.readText(Control.FailureText).replace(/\.$/, '')
    return new ClowderError('DB_RUNRECOVERY', `the environment has stopped: ${cause}. Close it and open it again.`)
  }

  /** Asks the supervisor to recover in place, because shared state of this epoch can no longer be trusted. */
  requestRestart(epoch = this.epoch): void {
    Atomics.compareExchange(this.words, Control.CallerState, epoch, State.Restarting)
    Atomics.compareExchange(this.words, Control.ActorState, epoch, State.Restarting)
    this.announceState()
  }

  announceState(): void {
    this.ring(Slot.Supervisor, Bell.StateChanged)
    for (let slot = 1, end = this.slotsUsed; slot < end; slot++) this.wake(slot)
  }

  wake(slot: number, channel: number = Channel.All): void {
    const base = threadWord(slot)
    if (slot === this.slot) return this.onOwnWake?.(channel)
    Atomics.or(this.words, base + ThreadWord.Signals + (channel >> 5), 1 << channel)
    Atomics.add(this.words, base + ThreadWord.Wake, 1)
    const sleepers = Atomics.load(this.words, base + ThreadWord.Sleepers)
    if (sleepers & (Sleeper.Blocking | Sleeper.Async)) Atomics.notify(this.words, base + ThreadWord.Wake)
  }

  /** Call it after the news is in shared memory. */
  broadcast(topic: Topic): void {
    // An atomic write, so that the loads below cannot pass the store of the news.
    Atomics.add(this.words, this.gateWord, 0)
    for (let slot = 1, end = this.slotsUsed; slot < end; slot++) {
      if (Atomics.load(this.words, threadWord(slot) + ThreadWord.Topics) & topic)
        this.wake(slot, 31 - Math.clz32(topic))
    }
  }

  /** The cheapest message to an actor. Rings that it has not yet answered merge into one. */
  ring(actor: Slot, bell: Bell): void {
    const word = threadWord(actor) + ThreadWord.Bell
    if (Atomics.load(this.words, word) & bell) return
    if (Atomics.or(this.words, word, bell) === 0) Atomics.notify(this.words, word)
  }

  /** Spins for a ring of one bell, and takes it. That spares the wake-up when the ring is known to be near. */
  catchRing(bell: Bell, withinMs: number): boolean {
    const word = threadWord(this.slot) + ThreadWord.Bell
    for (const untilMs = nowMs() + withinMs; !(Atomics.load(this.words, word) & bell);) {
      if (nowMs() > untilMs) return false
    }
    Atomics.and(this.words, word, ~bell)
    this.counters[Counter.Messages]++
    return true
  }

  /** Answers this thread's bell until `stopAnswering`. */
  async answerBell(answer: (bells: number) => void): Promise<void> {
    const word = threadWord(this.slot) + ThreadWord.Bell
    while (this.isAnswering) {
      const { async, value } = Atomics.waitAsync(this.words, word, 0)
      await (async ? value : nextTurn())
      if (!this.isAnswering) return
      const bells = Atomics.exchange(this.words, word, 0)
      if (bells === 0) continue
      this.counters[Counter.Messages]++
      answer(bells)
    }
  }

  stopAnswering(): void {
    this.isAnswering = false
    Atomics.notify(this.words, threadWord(this.slot) + ThreadWord.Bell)
  }

  /** For an actor that is stopped while its thread goes on. It takes no more steps, and its errors stop nothing. */
  retire(): void {
    this.isRetired = true
    this.epoch = RETIRED_EPOCH
    this.stopAnswering()
  }

  /** After a restart has been asked for, what a step leaves held no longer matters. */
  private checkHoldings(): void {
    const leftOver = this.holdings.leftOver()
    if (leftOver && this.state === this.epoch) this.fail(`a step has ended holding ${leftOver}`)
  }

  private enterNewState(state: number): boolean {
    if (this.isRetired) {
      this.leave()
      throw restarted()
    }
    if (state <= 0) {
      this.leave()
      if (state === State.Failed) throw this.failure()
      return false
    }
    this.epoch = state
    for (const forget of this.onNewEpoch) forget()
    return true
  }
}
