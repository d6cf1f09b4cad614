import { Counter, Topic } from '../../runtime/memory/control-layout.js'
import { Mutexes } from '../../runtime/memory/mutexes.js'
import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Wait } from '../../runtime/memory/wait.js'
import { LogWord } from './log-layout.js'

const WORD_OF = { backup: LogWord.HeldForBackup, archive: LogWord.HeldForArchive } as const
export type Copier = keyof typeof WORD_OF

/** What others note about the log in its region. A restart forgets all of it. */
export class LogMarks {
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly thread: Thread
  private readonly mutexes: Mutexes

  constructor({ words, doubles }: Region, thread: Thread) {
    this.words = words
    this.doubles = doubles
    this.thread = thread
    this.mutexes = new Mutexes(words, thread, Counter.LogRegion)
  }

  /** From where the copier needs the log, or 0. */
  heldFor(copier: Copier): number {
    return this.doubles[WORD_OF[copier] >> 1]
  }

  holdFor(copier: Copier, position: number): void {
    this.doubles[WORD_OF[copier] >> 1] = position
  }

  /** Where the archive ends, or 0. */
  get archived(): number {
    return this.doubles[LogWord.Archived >> 1]
  }

  set archived(position: number) {
    this.doubles[LogWord.Archived >> 1] = position
  }

  hasLoggedFeature(bit: number): boolean {
    return (Atomics.load(this.words, LogWord.LoggedFeatures) & bit) !== 0
  }

  noteLoggedFeature(bit: number): void {
    Atomics.or(this.words, LogWord.LoggedFeatures, bit)
  }

  /** A step. The mutex is kept across steps, until `unlockControlFile`. */
  lockControlFile(): void {
    const { mutexes } = this
    if (mutexes.tryLockAcrossSteps(LogWord.ControlMutex)) return
    throw new Wait(() => mutexes.owner(LogWord.ControlMutex) === 0, Topic.Log)
  }

  unlockControlFile(): void {
    this.mutexes.unlock(LogWord.ControlMutex)
    this.thread.broadcast(Topic.Log)
  }
}
