import { AsyncLocalStorage, createHook } from 'node:async_hooks'
import { nowMs } from '../../../runtime/clock.js'

/** A timer that is longer is taken for a watchdog, and awaited only when nothing else can go on. */
const LONGEST_AWAITED_MS = 1000
/** The same for a task that has ended, and may have left work to a timer. */
const LONGEST_LEFT_BEHIND_MS = 25
/** A task that starts more timers than this in one step is taken to poll for what another task will do. */
const MOST_AWAITED_TIMERS = 20

/** What Node's timers tell of themselves. Where these fields are missing, a timer counts as any other foreign wait. */
interface NodeTimer {
  _destroyed?: boolean
  /** An immediate has none. */
  _idleTimeout?: number
  _repeat?: unknown
}

/** What a task does when it is next chosen: it starts, gets a call's outcome, or makes a call that was put off. */
export interface Parked {
  readonly kind: 'start' | 'outcome' | 'call'
  /** The index of the step in which it was parked. */
  readonly step: number
  release(): void
}

export class Task {
  readonly index: number
  readonly name: string
  /** In the order of their arrival. */
  parked: Parked[] = []
  /** How many of its calls are in the engine. */
  calls = 0
  /** It has had several calls under way at once, so it matters which of them ends first. */
  hasOverlapped = false
  hasEnded = false
  /** How many of its functions the engine could have run again. */
  repeatables = 0
  /** How much others have done since it could first have gone on. */
  starvation = 0
  /** It has started a timer in its last step, as a loop that polls does. */
  hasSlept = false
  #timers: NodeTimer[] = []
  /** How many it has started since any task's last step. */
  #newTimers = 0
  #isPolling = false
  /** When it first started something else whose end cannot be seen, such as I/O. */
  #startedIoAtMs = -Infinity

  constructor(index: number, name: string) {
    this.index = index
    this.name = name
  }

  /** It awaits something other than the database. */
  get isAway(): boolean {
    return !this.hasEnded && this.parked.length === 0 && this.calls === 0
  }

  get hasTimers(): boolean {
    return this.#pendingTimers().length > 0
  }

  get hasStartedIo(): boolean {
    return this.#startedIoAtMs > -Infinity
  }

  /** Whether to wait for it before the next step, so that the order does not depend on how long it is away. */
  get isExpectedBack(): boolean {
    // One that polls gets one look at what each step has done.
    if (this.#isPolling && this.#newTimers > 0) return false
    if (this.#pendingTimers().some(({ _idleTimeout }) => _idleTimeout === undefined)) return true
    if (this.parked.length > 0 || this.calls > 0) return false
    const longestMs = this.hasEnded ? LONGEST_LEFT_BEHIND_MS : LONGEST_AWAITED_MS
    if (this.#pendingTimers().some(({ _idleTimeout = 0 }) => _idleTimeout <= longestMs)) return true
    return !this.hasEnded && this.hasStartedIo && nowMs() - this.#startedIoAtMs < LONGEST_AWAITED_MS
  }

  /** For each task, when `chosen` is about to take a step. */
  beginStep(chosen: Task): void {
    this.#newTimers = 0
    if (chosen !== this) return
    this.#isPolling = false
    this.hasSlept = false
    this.starvation = 0
    this.#startedIoAtMs = -Infinity
  }

  noteResource(type: string, resource: NodeTimer): void {
    if (type === 'Timeout') this.hasSlept = true
    if (resource._destroyed === false && !resource._repeat) {
      this.#timers.push(resource)
      if (++this.#newTimers > MOST_AWAITED_TIMERS) this.#isPolling = true
    } else if (!this.hasStartedIo) {
      this.#startedIoAtMs = nowMs()
    }
  }

  #pendingTimers(): NodeTimer[] {
    if (this.#timers.length > 0) this.#timers = this.#timers.filter(({ _destroyed }) => !_destroyed)
    return this.#timers
  }
}

/** These end without the event loop's help, or are no wait at all. */
const NOT_FOREIGN = /^(PROMISE|TickObject|Microtask|bound-anonymous-fn|EventEmitterAsyncResource)$/

/** Knows which task the running code is part of, and tells each task of the timers and I/O that it starts. */
export class TaskContexts {
  readonly #storage = new AsyncLocalStorage<Task | undefined>()
  readonly #hook = createHook({
    init: (_id, type, _trigger, resource) => {
      if (type !== 'PROMISE' && !NOT_FOREIGN.test(type)) this.current?.noteResource(type, resource)
    },
  }).enable()

  get current(): Task | undefined {
    return this.#storage.getStore()
  }

  run<R>(task: Task | undefined, work: () => R): R {
    return this.#storage.run(task, work)
  }

  close(): void {
    this.#hook.disable()
    this.#storage.disable()
  }
}
