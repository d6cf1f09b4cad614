import type { Mutexes } from './mutexes.js'
import type { Thread } from './thread.js'

export interface GaugeLayout {
  mutex: number
  peak: number
  /** The first of slot 0's two words, and the distance to the next slot's. */
  spare: number
  stride: number
}

/** A thread's spare tokens are the difference of these, which both wrap round. */
const enum Spare {
  /** Any thread raises it, atomically. */
  Taken = 0,
  /** Only its own thread raises it, so giving a token back needs no atomic operation. */
  Given = 1,
}

/**
 * An exact count with an exact peak and a limit, which threads change without sharing a cache line.
 *
 * 1. The peak is the number of tokens in existence. Each is in use, or spare with one thread.
 * 2. A token is made only when no thread has a spare one, so the count is the peak less the spares.
 */
export class Gauge {
  private readonly words: Int32Array
  private readonly mutexes: Mutexes
  private readonly thread: Thread
  private readonly layout: GaugeLayout
  private readonly own: number

  constructor(words: Int32Array, mutexes: Mutexes, thread: Thread, layout: GaugeLayout) {
    this.words = words
    this.mutexes = mutexes
    this.thread = thread
    this.layout = layout
    this.own = layout.spare + thread.slot * layout.stride
  }

  /** False if the count is at the limit. */
  raise(limit: number): boolean {
    const taken = Atomics.add(this.words, this.own + Spare.Taken, 1)
    return ((this.words[this.own + Spare.Given] - taken) | 0) > 0 || this.findToken(limit)
  }

  lower(by = 1): void {
    this.words[this.own + Spare.Given] += by
  }

  /** `clear` restarts the peak at the count. */
  read(clear: boolean): { count: number; peak: number } {
    const { mutex, peak: peakWord, spare, stride } = this.layout
    this.mutexes.lock(mutex)
    const peak = this.words[peakWord]
    let count = peak
    for (let slot = 1, end = this.thread.slotsUsed; slot < end; slot++) {
      const word = spare + slot * stride
      count -= clear ? this.take(word, 1) : this.countSpares(word)
    }
    if (clear) this.words[peakWord] = count
    this.mutexes.unlock(mutex)
    return { count: Math.max(0, count), peak }
  }

  /** Our spares are at -1, which owes the token that we are about to find. */
  private findToken(limit: number): boolean {
    const { mutex, peak, spare, stride } = this.layout
    this.mutexes.lock(mutex)
    let found = 0
    for (let slot = 1, end = this.thread.slotsUsed; slot < end && found === 0; slot++) {
      found = this.take(spare + slot * stride, 0.5)
    }
    if (found === 0 && this.words[peak] < limit) {
      this.words[peak]++
      found = 1
    }
    this.lower(Math.max(found, 1))
    this.mutexes.unlock(mutex)
    return found > 0
  }

  private take(word: number, share: number): number {
    for (;;) {
      const taken = Atomics.load(this.words, word + Spare.Taken)
      const more = Math.ceil(this.sparesAt(word, taken) * share)
      if (more === 0 || Atomics.compareExchange(this.words, word + Spare.Taken, taken, taken + more) === taken)
        return more
    }
  }

  private countSpares(word: number): number {
    for (;;) {
      const taken = Atomics.load(this.words, word + Spare.Taken)
      const spares = this.sparesAt(word, taken)
      if (Atomics.load(this.words, word + Spare.Taken) === taken) return spares
    }
  }

  private sparesAt(word: number, taken: number): number {
    return Math.max(0, (Atomics.load(this.words, word + Spare.Given) - taken) | 0)
  }
}
