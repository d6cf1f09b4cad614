import { Counter } from './control-layout.js'
import { IS_CHECKED } from './holdings.js'
import { Stall } from './observer.js'
import { Naps, Spins } from './pacing.js'
import { storeRelease } from './region.js'
import type { Thread } from './thread.js'

/** A mutex is one word: 0, or its owner's slot, with this bit set while others may be asleep on it. */
const CONTENDED = 0x10000

/** The mutexes of one region, as one thread uses them. Each acquisition counts as a wait or a nowait. */
export class Mutexes {
  private readonly words: Int32Array
  private readonly thread: Thread
  private readonly slot: number
  private readonly counters: Float64Array
  private waitCounter: number

  constructor(words: Int32Array, thread: Thread, waitCounter: Counter) {
    this.words = words
    this.thread = thread
    this.slot = thread.slot
    this.counters = thread.counters
    this.waitCounter = waitCounter
  }

  lock(word: number): void {
    if (!this.tryLock(word)) this.lockContended(word)
  }

  tryLock(word: number): boolean {
    const isTaken = this.tryLockAcrossSteps(word)
    if (IS_CHECKED && isTaken) this.noteTaken(word)
    return isTaken
  }

  /** For a mutex that is kept through a wait for the disk. Others must only ever try it. */
  tryLockAcrossSteps(word: number): boolean {
    if (Atomics.compareExchange(this.words, word, 0, this.slot) !== 0) return false
    this.counters[this.waitCounter + 1]++
    return true
  }

  unlock(word: number): void {
    if (Atomics.exchange(this.words, word, 0) & CONTENDED) Atomics.notify(this.words, word, 1)
  }

  /**
   * `unlock` without its atomic operation, for the hottest paths. Later loads may pass it, and a waiter that goes to
   * sleep at this very instant is not woken.
   */
  release(word: number): void {
    if (this.words[word] & CONTENDED) this.unlock(word)
    else storeRelease(this.words, word, 0)
  }

  /** For reading statistics, which should not show up in them. */
  uncounted<T>(read: () => T): T {
    const counter = this.waitCounter
    this.waitCounter = Counter.ControlRegion
    try {
      return read()
    } finally {
      this.waitCounter = counter
    }
  }

  /** The slot of the thread that holds it, or 0. */
  owner(word: number): number {
    return Atomics.load(this.words, word) & ~CONTENDED
  }

  private noteTaken(word: number): void {
    this.thread.holdings.note({ what: 'a mutex', words: this.words, word, ownerMask: ~CONTENDED })
  }

  private lockContended(word: number): void {
    const startMs = this.thread.beginStall()
    this.counters[this.waitCounter]++
    this.spinThenSleep(word)
    if (IS_CHECKED) this.noteTaken(word)
    this.thread.endStall(Stall.FirstMutex + this.waitCounter / 2, startMs)
  }

  private spinThenSleep(word: number): void {
    const words = this.words
    for (let spin = 0; spin < Spins.ForMutex; spin++) {
      if (Atomics.load(words, word) === 0 && Atomics.compareExchange(words, word, 0, this.slot) === 0) return
    }
    for (let sleepMs: number = Naps.FirstForMutexMs; ;) {
      // A thread that has slept cannot know that it was the only one, so it keeps the bit set.
      const seen = Atomics.compareExchange(words, word, 0, this.slot | CONTENDED)
      if (seen === 0) return
      if (Atomics.compareExchange(words, word, seen, seen | CONTENDED) !== seen) continue
      if (Atomics.wait(words, word, seen | CONTENDED, sleepMs) !== 'timed-out') continue
      // The owner may be dead, and on a shared thread this wait holds up other environments too.
      if (sleepMs >= Naps.LongestForMutexMs || this.thread.isShared) this.thread.throwIfStopped()
      if (sleepMs < Naps.LongestForMutexMs) sleepMs *= 2
    }
  }
}
