import { ClowderError } from '../../common/errors.js'
import type { Mutexes } from '../../runtime/memory/mutexes.js'
import type { Region } from '../../runtime/memory/region.js'
import { Entry, LockWord, PerThread, perThreadWord } from './lock-layout.js'

/** Entries move between a thread's own free list and the common one this many at a time. */
const BATCH = 32
const MAX_KEPT_BY_THREAD = 4096
/** A block is preceded by its size class and a link; two words keep it aligned for doubles. */
const BLOCK_HEADER_WORDS = 2
const SMALLEST_CLASS = 4

export const regionFull = (): ClowderError =>
  new ClowderError('ENOMEM', 'the lock table is full. Hold fewer locks at once, or lock shorter keys.')

/** Hands out the lock region's entries, and blocks for what varies in size. Each returns 0 when the region is full. */
export class Arena {
  private readonly region: Region
  private readonly words: Int32Array
  private readonly mutexes: Mutexes
  private readonly own: number

  constructor(region: Region, mutexes: Mutexes, threadSlot: number) {
    this.region = region
    this.words = region.words
    this.mutexes = mutexes
    this.own = perThreadWord(threadSlot)
  }

  /** The fixed part of the region, and what has been handed out. */
  get regionBytes(): number {
    return (LockWord.Lockers + this.words[LockWord.ArenaUsed]) * 4
  }

  takeEntry(): number {
    const words = this.words
    const entry = words[this.own + PerThread.FreeEntries] || this.refill()
    if (entry === 0) return 0
    words[this.own + PerThread.FreeEntries] = words[entry + Entry.Next]
    words[this.own + PerThread.FreeCount]--
    return entry
  }

  freeEntry(entry: number): void {
    const words = this.words
    words[entry + Entry.Next] = words[this.own + PerThread.FreeEntries]
    words[this.own + PerThread.FreeEntries] = entry
    if (++words[this.own + PerThread.FreeCount] > MAX_KEPT_BY_THREAD) this.spill()
  }

  takeBlock(sizeWords: number): number {
    const words = this.words
    const sizeClass = Math.max(SMALLEST_CLASS, 32 - Math.clz32(sizeWords + BLOCK_HEADER_WORDS - 1))
    this.mutexes.lock(LockWord.ArenaMutex)
    let start = words[LockWord.FreeBlocks + sizeClass]
    if (start !== 0) words[LockWord.FreeBlocks + sizeClass] = words[start + 1]
    else start = this.extend(1 << sizeClass)
    this.mutexes.unlock(LockWord.ArenaMutex)
    if (start === 0) return 0
    words[start] = sizeClass
    return start + BLOCK_HEADER_WORDS
  }

  freeBlock(block: number): void {
    if (block === 0) return
    const words = this.words
    const start = block - BLOCK_HEADER_WORDS
    this.mutexes.lock(LockWord.ArenaMutex)
    words[start + 1] = words[LockWord.FreeBlocks + words[start]]
    words[LockWord.FreeBlocks + words[start]] = start
    this.mutexes.unlock(LockWord.ArenaMutex)
  }

  capacityWords(block: number): number {
    return (1 << this.words[block - BLOCK_HEADER_WORDS]) - BLOCK_HEADER_WORDS
  }

  storeText(text: string): number {
    const sizeWords = 1 + Math.ceil(Buffer.byteLength(text) / 4)
    const block = this.takeBlock(sizeWords)
    if (block !== 0) this.region.writeText(block, sizeWords, text)
    return block
  }

  private extend(sizeWords: number): number {
    const start = LockWord.Arena + this.words[LockWord.ArenaUsed]
    if (start + sizeWords > LockWord.Size) return 0
    this.words[LockWord.ArenaUsed] += sizeWords
    return start
  }

  private refill(): number {
    const words = this.words
    this.mutexes.lock(LockWord.ArenaMutex)
    for (let moved = 0; moved < BATCH; moved++) {
      let entry = words[LockWord.FreeEntries]
      if (entry !== 0) words[LockWord.FreeEntries] = words[entry + Entry.Next]
      else if ((entry = this.extend(Entry.Size)) === 0) break
      this.freeEntry(entry)
    }
    this.mutexes.unlock(LockWord.ArenaMutex)
    return words[this.own + PerThread.FreeEntries]
  }

  private spill(): void {
    const words = this.words
    this.mutexes.lock(LockWord.ArenaMutex)
    for (let moved = 0; moved < MAX_KEPT_BY_THREAD / 2; moved++) {
      const entry = this.takeEntry()
      words[entry + Entry.Next] = words[LockWord.FreeEntries]
      words[LockWord.FreeEntries] = entry
    }
    this.mutexes.unlock(LockWord.ArenaMutex)
  }
}
