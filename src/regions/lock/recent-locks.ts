import { Entry, Mode } from './lock-layout.js'
import type { LockName } from './lock-name.js'

const PLACES = 128

/**
 * The key locks that this thread's transactions were granted lately. Until a transaction ends, only its own thread
 * changes or frees its entries, so asking for one again needs no mutex.
 */
export class RecentLocks {
  private readonly words: Int32Array
  /** Transaction ids, which are never used again. */
  private readonly holders = new Float64Array(PLACES)
  private readonly entries = new Int32Array(PLACES)
  private readonly generations = new Int32Array(PLACES)

  constructor(words: Int32Array) {
    this.words = words
  }

  note(id: number, name: LockName, entry: number): void {
    const place = name.hash & (PLACES - 1)
    this.holders[place] = id
    this.entries[place] = entry
    this.generations[place] = this.words[entry + Entry.Generation]
  }

  /** The transaction's lock on the name, if that is known here and as strong as `mode`. Otherwise 0. */
  find(id: number, name: LockName, mode: Mode): number {
    const { words } = this
    const place = name.hash & (PLACES - 1)
    if (this.holders[place] !== id) return 0
    const entry = this.entries[place]
    if (words[entry + Entry.Generation] !== this.generations[place] || !name.matches(words, entry)) return 0
    return mode === Mode.Read || words[entry + Entry.Mode] === Mode.Write ? entry : 0
  }
}
