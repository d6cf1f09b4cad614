import type { Mutexes } from './mutexes.js'
import type { Thread } from './thread.js'

export interface GaugeLayout {
  mutex: number
  peak: number
  /** Slot 0's spare word, and the distance to the next slot's. */
  spare: number
  stride: number
}

/**
 * An exact count with an exact peak and a limit, which threads change without sharing a cache line.
 *
 * 1. The peak is the number of tokens in existence. Each is in use, or spare in one thread's word.
 * 2. A token is made only when no thread has a spare one, so the count is the peak less the spares.
 */
export class Gauge {
  readonly #words: Int32Array
  readonly #mutexes: Mutexes
  readonly #thread: Thread
  readonly #layout: GaugeLayout
  readonly #own: number

  constructor(words: Int32Array, mutexes: Mutexes, thread: Thread, layout: GaugeLayout) {
    this.#words = words
    this.#mutexes = mutexes
    this.#thread = thread
    this.#layout = layout
    this.#own = layout.spare + thread.slot * layout.stride
  }

  /** False if the count is at the limit. */
  raise(limit: number): boolean {
    return Atomics.sub(this.#words, this.#own, 1) > 0 || this.#findToken(limit)
  }

  lower(by = 1): void {
    Atomics.add(this.#words, this.#own, by)
  }

  /** `clear` restarts the peak at the count. */
  read(clear: boolean): { count: number; peak: number } {
    const { mutex, peak: peakWord, spare, stride } = this.#layout
    this.#mutexes.lock(mutex)
    const peak = this.#words[peakWord]
    let count = peak
    for (let slot = 1, end = this.#thread.slotsUsed; slot < end; slot++) {
      const word = spare + slot * stride
      count -= clear ? this.#take(word, 1) : Math.max(0, Atomics.load(this.#words, word))
    }
    if (clear) this.#words[peakWord] = count
    this.#mutexes.unlock(mutex)
    return { count: Math.max(0, count), peak }
  }

  /** Our word is at -1, which owes the token that we are about to find. */
  #findToken(limit: number): boolean {
    const { mutex, peak, spare, stride } = this.#layout
    this.#mutexes.lock(mutex)
    let found = 0
    for (let slot = 1, end = this.#thread.slotsUsed; slot < end && found === 0; slot++) {
      found = this.#take(spare + slot * stride, 0.5)
    }
    if (found === 0 && this.#words[peak] < limit) {
      this.#words[peak]++
      found = 1
    }
    Atomics.add(this.#words, this.#own, Math.max(found, 1))
    this.#mutexes.unlock(mutex)
    return found > 0
  }

  #take(word: number, share: number): number {
    for (;;) {
      const spares = Atomics.load(this.#words, word)
      if (spares <= 0) return 0
      const taken = Math.ceil(spares * share)
      if (Atomics.compareExchange(this.#words, word, spares, spares - taken) === spares) return taken
    }
  }
}
