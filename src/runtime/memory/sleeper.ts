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
import { MAX_TIMEOUT_MS } from '../../common/options/limits.js'
import { Channel, Sleeper as Sleeping, ThreadWord, threadWord, Topic } from './control-layout.js'
import { EventLoop, Polls, Spins } from './pacing.js'
import type { Thread } from './thread.js'
import type { Wait } from './wait.js'

/** A promise that sleeps. Those of one channel, or one topic, form a ring in the order of their arrival. */
class Pending {
  readonly wait: Wait
  readonly state: number
  readonly cancelled: (() => boolean) | undefined
  readonly resolve: () => void
  timer: Timer | undefined = undefined
  isExpired = false
  /** How many came before it. */
  arrival = 0
  next: Pending | undefined = undefined
  previous: Pending | undefined = undefined

  constructor(wait: Wait, state: number, cancelled: (() => boolean) | undefined, resolve: () => void) {
    this.wait = wait
    this.state = state
    this.cancelled = cancelled
    this.resolve = resolve
  }

  isOver(state: number): boolean {
    return this.state !== state || this.isExpired || this.wait.ready() || this.cancelled?.() === true
  }

  resume(): void {
    if (this.timer) clearTimeout(this.timer)
    this.resolve()
  }
}

/** Topics are bits, so their rings get keys that no channel has. */
const ringOf = ({ topic, channel }: Wait): number => (topic === Topic.None ? channel : -topic)

/**
 * Puts a thread to sleep, or one of its promises, until a `Wait` is ready or the engine's state changes. A wake-up
 * looks only at the waits of the channel that it names, so it costs the same however many others there are.
 *
 * No wake-up is lost: a sleeper declares itself, reads its wake word, and only then looks at what it waits for.
 * A waker publishes first, then signals the channel and raises that word, then looks for a sleeper.
 */
export class Sleeper {
  private readonly thread: Thread
  private readonly words: Int32Array<SharedArrayBuffer>
  private readonly base: number
  /** The first of each ring. */
  private readonly rings = new Map<number, Pending>()
  /** For each ring of a topic, so that a signal need not search the others. */
  private readonly topics = new Set<Topic>()
  private signalled: number[] = []
  /** Out of their rings, and about to be resumed. */
  private over: Pending[] = []
  private arrivals = 0
  private wakesSeen = -1
  private listening = false
  private pollQueued = false
  private isTurning = false
  private isAbandoned = false
  private sleepsUntilTurns = 0
  /** Also what keeps the event loop alive while anything is pending: `Atomics.waitAsync` does not. */
  private watch: Timer | undefined = undefined
  private readonly pollNow = (): void => {
    this.pollQueued = false
    this.poll()
  }

  constructor(thread: Thread) {
    this.thread = thread
    this.words = thread.control.words
    this.base = threadWord(thread.slot)
    thread.onOwnWake = (channel) => this.pollSoon(channel)
  }

  park(wait: Wait, state: number): void {
    const words = this.words
    const base = this.base
    for (let spin = 0; spin < Spins.BeforeParking; spin++) if (wait.ready()) return
    const topics = Atomics.or(words, base + ThreadWord.Topics, wait.topic)
    Atomics.or(words, base + ThreadWord.Sleepers, Sleeping.Blocking)
    for (;;) {
      const wakes = Atomics.load(words, base + ThreadWord.Wake)
      const leftMs = wait.deadlineMs - nowMs()
      if (leftMs <= 0 || wait.ready() || this.thread.state !== state) break
      const result = Atomics.wait(words, base + ThreadWord.Wake, wakes, Math.min(leftMs, Polls.WatchMs))
      if (result === 'timed-out') this.thread.checkOthers()
    }
    Atomics.and(words, base + ThreadWord.Sleepers, ~Sleeping.Blocking)
    Atomics.store(words, base + ThreadWord.Topics, topics)
  }

  /** Call `nudge` or `pollSoon` after making `cancelled` true. */
  sleep(wait: Wait, state: number, cancelled?: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      const pending = new Pending(wait, state, cancelled, resolve)
      if (wait.deadlineMs !== Infinity) {
        const leftMs = Math.min(Math.ceil(wait.deadlineMs - nowMs()), MAX_TIMEOUT_MS)
        pending.timer = setTimeout(() => this.expire(pending), Math.max(leftMs, 0))
      }
      const isLoneCommit = wait.topic === Topic.Log && this.rings.size === 0 && !this.isTurning
      if (isLoneCommit && this.sleepsUntilTurns-- <= 0) this.lookEachTurn(pending)
      else this.add(pending)
    })
  }

  /** For `explore`: what the thread's promises sleep for, or undefined if any of them is about to go on. */
  lastingWaits(): Wait[] | undefined {
    const all: Pending[] = []
    for (const first of this.rings.values()) {
      let pending = first
      do all.push(pending)
      while ((pending = pending.next!) !== first)
    }
    const isStill = !this.isTurning && !all.some((pending) => pending.isOver(this.thread.state))
    return isStill ? all.map(({ wait }) => wait) : undefined
  }

  /** Has this one wait looked at. */
  nudge(wait: Wait | undefined): void {
    if (wait) this.pollSoon(wait.topic === Topic.None ? wait.channel || Channel.All : 31 - Math.clz32(wait.topic))
  }

  pollSoon(channel: number = Channel.All): void {
    if (this.rings.size === 0) return
    if (this.signalled.at(-1) !== channel) this.signalled.push(channel)
    this.queuePoll()
  }

  close(): void {
    clearInterval(this.watch)
    Atomics.notify(this.words, this.base + ThreadWord.Wake)
  }

  /** Ends every wait, and leaves the slot's words to the next that has the slot. */
  abandon(): void {
    this.isAbandoned = true
    for (const ring of [...this.rings.keys()]) this.searchRing(ring, () => true)
    this.resumeInOrder()
    this.close()
  }

  /** Spares the wake-up, which takes a third as long as such a sync, and still lets timers and I/O run. */
  private lookEachTurn(pending: Pending): void {
    const untilMs = nowMs() + EventLoop.LookEachTurnMs
    const look = (): void => {
      const isDone = pending.isOver(this.thread.state)
      const isLate = nowMs() > untilMs
      if (!isDone && !isLate && this.rings.size === 0) return void setImmediate(look)
      this.isTurning = false
      this.sleepsUntilTurns = isDone || !isLate ? 0 : EventLoop.SleepsAfterVainTurns
      if (isDone) pending.resume()
      else this.add(pending)
    }
    setImmediate(look)
    this.isTurning = true
  }

  private add(pending: Pending): void {
    if (this.isAbandoned) return pending.resume()
    const { topic } = pending.wait
    if (topic !== Topic.None && !this.topics.has(topic)) {
      this.topics.add(topic)
      Atomics.or(this.words, this.base + ThreadWord.Topics, topic)
    }
    if (this.rings.size === 0) this.startWatching()
    pending.arrival = this.arrivals++
    this.link(pending)
    if (pending.isOver(this.thread.state)) this.nudge(pending.wait)
    else if (!this.listening) this.queuePoll()
  }

  private startWatching(): void {
    this.watch ??= setInterval(() => {
      if (this.rings.size === 0) return
      this.thread.checkOthers()
      this.pollSoon()
    }, Polls.WatchMs)
    this.watch.ref()
    Atomics.or(this.words, this.base + ThreadWord.Sleepers, Sleeping.Async)
  }

  private expire(pending: Pending): void {
    pending.isExpired = true
    if (!pending.next) return
    this.unlink(pending)
    pending.resume()
    this.queuePoll()
  }

  private link(pending: Pending): void {
    const ring = ringOf(pending.wait)
    const first = this.rings.get(ring)
    if (!first) this.rings.set(ring, pending)
    pending.next = first ?? pending
    pending.previous = first?.previous ?? pending
    pending.previous.next = pending.next.previous = pending
  }

  private unlink(pending: Pending): void {
    const ring = ringOf(pending.wait)
    const { next, previous } = pending
    previous!.next = next
    next!.previous = previous
    pending.next = pending.previous = undefined
    if (next === pending) this.rings.delete(ring)
    else if (this.rings.get(ring) === pending) this.rings.set(ring, next!)
  }

  private searchRing(ring: number, isOver: (pending: Pending) => boolean): void {
    const first = this.rings.get(ring)
    const last = first?.previous
    for (let pending = first, next; pending; pending = next) {
      next = pending === last ? undefined : pending.next
      if (!isOver(pending)) continue
      this.unlink(pending)
      this.over.push(pending)
    }
  }

  /** Signals come in no order. Writes to one key that have waited for the same range must go on in that of their calls. */
  private resumeInOrder(): void {
    const { over } = this
    if (over.length === 0) return
    this.over = []
    if (over.length > 1) over.sort((a, b) => a.arrival - b.arrival)
    for (const pending of over) pending.resume()
  }

  private queuePoll(): void {
    if (this.pollQueued) return
    queueMicrotask(this.pollNow)
    this.pollQueued = true
  }

  private poll(): void {
    if (this.isAbandoned) return
    const wakes = Atomics.load(this.words, this.base + ThreadWord.Wake)
    if (wakes !== this.wakesSeen) this.collectSignals()
    this.wakesSeen = wakes
    const { signalled, thread } = this
    const { state } = thread
    const isOver = (pending: Pending): boolean => pending.isOver(state)
    this.signalled = []
    if (signalled.includes(Channel.All)) {
      for (const ring of [...this.rings.keys()]) this.searchRing(ring, isOver)
    } else {
      for (const channel of signalled) {
        if (channel >= Channel.FirstNumbered) this.searchRing(channel, isOver)
        else for (const topic of this.topics) if (topic & (1 << channel)) this.searchRing(-topic, isOver)
      }
    }
    this.resumeInOrder()
    if (this.rings.size > 0) return this.listen(wakes)
    this.watch?.unref()
    this.topics.clear()
    Atomics.store(this.words, this.base + ThreadWord.Topics, 0)
    // While the promise of an earlier `waitAsync` is unsettled, wakers must go on notifying it.
    if (!this.listening) Atomics.and(this.words, this.base + ThreadWord.Sleepers, ~Sleeping.Async)
  }

  private collectSignals(): void {
    const words = this.words
    const first = this.base + ThreadWord.Signals
    for (let index = 0; index < Channel.Count / 32; index++) {
      if (words[first + index] === 0) continue
      for (let bits = Atomics.exchange(words, first + index, 0); bits !== 0; bits &= bits - 1) {
        this.signalled.push(32 * index + 31 - Math.clz32(bits & -bits))
      }
    }
  }

  private listen(wakes: number): void {
    if (this.listening) return
    const { async, value } = Atomics.waitAsync(this.words, this.base + ThreadWord.Wake, wakes)
    if (!async) return this.queuePoll()
    this.listening = true
    void value.then(() => {
      this.listening = false
      this.poll()
    })
  }
}
