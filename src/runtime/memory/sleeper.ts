import {
  clearInterval,
  clearTimeout,
  nowMs,
  queueMicrotask,
  setImmediate,
  setInterval,
  setTimeout,
  type Timer,
} from '../clock.js'
import { Sleeper as Sleeping, ThreadWord, threadWord, Topic } from './control-layout.js'
import type { Thread } from './thread.js'
import type { Wait } from './wait.js'

/** Most lock waits between busy threads end within this many looks, some 15 µs; a sleep and its wake-up cost 50. */
const SPINS = 1000
/** How often a waiting thread makes sure that there is still an engine to wait for. */
const WATCH_MS = 100
/**
 * A lone wait for the log is looked at on each turn of the event loop for this long, which a fast disk's sync fits in.
 */
const TURNS_MS = 0.4
/** After that has been in vain, this many waits sleep at once, so that a slow disk costs next to no CPU. */
const SLEEPS_AFTER_VAIN_TURNS = 16
const LONGEST_TIMER_MS = 2 ** 31 - 1

interface Pending {
  wait: Wait
  state: number
  cancelled: (() => boolean) | undefined
  expired: boolean
  timer: Timer | undefined
  resume: () => void
}

const isOver = (pending: Pending, state: number): boolean =>
  pending.state !== state || pending.expired || pending.wait.ready() || pending.cancelled?.() === true

function resume(pending: Pending): void {
  clearTimeout(pending.timer)
  pending.resume()
}

/**
 * Puts a thread to sleep, or one of its promises, until a `Wait` is ready or the engine's state changes.
 *
 * No wake-up is lost: a sleeper declares itself, reads its wake word, and only then looks at what it waits for.
 * A waker publishes first, then raises that word, then looks for a sleeper.
 */
export class Sleeper {
  private readonly thread: Thread
  private readonly words: Int32Array<SharedArrayBuffer>
  private readonly base: number
  private pending: Pending[] = []
  private listening = false
  private pollQueued = false
  private isTurning = false
  private isAbandoned = false
  private sleepsUntilTurns = 0
  /** Also what keeps the event loop alive while anything is pending: `Atomics.waitAsync` does not. */
  private watch: Timer | undefined = undefined

  constructor(thread: Thread) {
    this.thread = thread
    this.words = thread.control.words
    this.base = threadWord(thread.slot)
    thread.onOwnWake = () => this.pollSoon()
  }

  park(wait: Wait, state: number): void {
    const words = this.words
    const base = this.base
    for (let spin = 0; spin < SPINS; spin++) if (wait.ready()) return
    const topics = Atomics.or(words, base + ThreadWord.Topics, wait.topic)
    Atomics.or(words, base + ThreadWord.Sleepers, Sleeping.Blocking)
    for (;;) {
      const wakes = Atomics.load(words, base + ThreadWord.Wake)
      const leftMs = wait.deadlineMs - nowMs()
      if (leftMs <= 0 || wait.ready() || this.thread.state !== state) break
      const result = Atomics.wait(words, base + ThreadWord.Wake, wakes, Math.min(leftMs, WATCH_MS))
      if (result === 'timed-out') this.thread.checkSupervisor()
    }
    Atomics.and(words, base + ThreadWord.Sleepers, ~Sleeping.Blocking)
    Atomics.store(words, base + ThreadWord.Topics, topics)
  }

  /** `cancelled` is looked at whenever the thread wakes; call `pollSoon` after making it true. */
  sleep(wait: Wait, state: number, cancelled?: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      const pending: Pending = { wait, state, cancelled, expired: false, timer: undefined, resume: resolve }
      if (wait.deadlineMs !== Infinity) {
        const leftMs = Math.min(Math.ceil(wait.deadlineMs - nowMs()), LONGEST_TIMER_MS)
        pending.timer = setTimeout(
          () => {
            pending.expired = true
            this.poll()
          },
          Math.max(leftMs, 0),
        )
      }
      const isLoneCommit = wait.topic === Topic.Log && this.pending.length === 0 && !this.isTurning
      if (isLoneCommit && this.sleepsUntilTurns-- <= 0) this.lookEachTurn(pending)
      else this.add(pending)
    })
  }

  pollSoon(): void {
    if (this.pollQueued || this.pending.length === 0) return
    this.pollQueued = true
    queueMicrotask(() => {
      this.pollQueued = false
      this.poll()
    })
  }

  close(): void {
    clearInterval(this.watch)
    Atomics.notify(this.words, this.base + ThreadWord.Wake)
  }

  /** Ends every wait, and leaves the slot's words to the next that has the slot. */
  abandon(): void {
    this.isAbandoned = true
    for (const pending of this.pending.splice(0)) resume(pending)
    this.close()
  }

  /** Spares the wake-up, which takes a third as long as such a sync, and still lets timers and I/O run. */
  private lookEachTurn(pending: Pending): void {
    const untilMs = nowMs() + TURNS_MS
    const look = (): void => {
      const isDone = isOver(pending, this.thread.state)
      const isLate = nowMs() > untilMs
      if (!isDone && !isLate && this.pending.length === 0) return void setImmediate(look)
      this.isTurning = false
      this.sleepsUntilTurns = isDone || !isLate ? 0 : SLEEPS_AFTER_VAIN_TURNS
      if (isDone) resume(pending)
      else this.add(pending)
    }
    this.isTurning = true
    setImmediate(look)
  }

  private add(pending: Pending): void {
    if (this.isAbandoned) return resume(pending)
    if (this.pending.push(pending) === 1) {
      this.watch ??= setInterval(() => {
        if (this.pending.length === 0) return
        this.thread.checkSupervisor()
        this.poll()
      }, WATCH_MS)
      this.watch.ref()
      Atomics.or(this.words, this.base + ThreadWord.Sleepers, Sleeping.Async)
    }
    Atomics.or(this.words, this.base + ThreadWord.Topics, pending.wait.topic)
    if (!this.listening || isOver(pending, this.thread.state)) this.pollSoon()
  }

  private poll(): void {
    if (this.isAbandoned) return
    const wakes = Atomics.load(this.words, this.base + ThreadWord.Wake)
    const { state } = this.thread
    this.pending = this.pending.filter((pending) => {
      if (!isOver(pending, state)) return true
      resume(pending)
      return false
    })
    if (this.pending.length > 0) return this.listen(wakes)
    this.watch?.unref()
    Atomics.store(this.words, this.base + ThreadWord.Topics, 0)
    // While the promise of an earlier `waitAsync` is unsettled, wakers must go on notifying it.
    if (!this.listening) Atomics.and(this.words, this.base + ThreadWord.Sleepers, ~Sleeping.Async)
  }

  private listen(wakes: number): void {
    if (this.listening) return
    const { async, value } = Atomics.waitAsync(this.words, this.base + ThreadWord.Wake, wakes)
    if (!async) return this.pollSoon()
    this.listening = true
    void value.then(() => {
      this.listening = false
      this.poll()
    })
  }
}
