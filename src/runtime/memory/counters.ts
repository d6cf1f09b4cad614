import { Control, Counter, ThreadWord, threadWord } from './control-layout.js'
import { Mutexes } from './mutexes.js'
import type { Thread } from './thread.js'

/** Reads the counters that each thread keeps in its own slot. Clearing stores a baseline, so it loses no count. */
export class Counters {
  private readonly thread: Thread
  private readonly mutexes: Mutexes

  constructor(thread: Thread) {
    this.thread = thread
    this.mutexes = new Mutexes(thread.control.words, thread, Counter.ControlRegion)
  }

  /** Keeps two readers that both clear from reporting one count twice. */
  exclusively<T>(read: () => T): T {
    this.mutexes.lock(Control.StatMutex)
    try {
      return read()
    } finally {
      this.mutexes.unlock(Control.StatMutex)
    }
  }

  ofThread(slot: number, counter: Counter): number {
    return this.thread.control.doubles[((threadWord(slot) + ThreadWord.Counters) >> 1) + counter]
  }

  /** Since the environment was opened. */
  total(counter: Counter): number {
    let sum = 0
    for (let slot = 1, end = this.thread.slotsUsed; slot < end; slot++) sum += this.ofThread(slot, counter)
    return sum
  }

  /** Since the last clear. */
  read(counter: Counter, clear: boolean): number {
    const { doubles } = this.thread.control
    const baseline = (Control.Baselines >> 1) + counter
    const total = this.total(counter)
    const count = total - doubles[baseline]
    if (clear) doubles[baseline] = total
    return count
  }
}
