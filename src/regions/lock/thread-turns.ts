import { nowMs } from '../../runtime/clock.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { Turns } from '../../runtime/memory/pacing.js'
import { LockWord } from './lock-layout.js'
import type { LockTable } from './lock-table.js'
import type { LockWaits } from './lock-waits.js'

/** How much the last transaction counts in the share of them that have had to wait. */
const WEIGHT = 1 / 8
const CROWDED_SHARE = 0.2
/** The lowest bit of the turn's word. The rest counts the turns, which tells a busy holder from a stuck one. */
const TAKEN = 1

/**
 * Admission for blocking callers. In a lock convoy every lock passes to a sleeping thread, so each transaction costs a
 * wake-up, and only fewer contenders end that. So for a spell after it has been in one, a thread takes the turn before
 * each transaction. The thread that is awake takes it again and again and wakes nobody, while the others sleep in a
 * line. Only the first of those looks at the turn, and after a slice of time asks for it.
 *
 * The turn protects nothing. Nobody waits long for it, so a holder that dies, blocks or is slow does no harm.
 */
export class ThreadTurns {
  private readonly table: LockTable
  private readonly waits: LockWaits
  private readonly words: Int32Array
  private conflictsSeen = 0
  private waitingShare = 0
  private isInSpell = false
  private spellMs = 0
  private spellEndMs = 0
  /** The turn's word while this thread has it, and otherwise 0. */
  private held = 0

  constructor(table: LockTable, waits: LockWaits) {
    this.table = table
    this.waits = waits
    this.words = table.region.words
  }

  /** Before each blocking transaction. `active` counts the open transactions of all threads. */
  isCrowded(active: number): boolean {
    const conflicts = this.table.counters[Counter.LockConflicts]
    const hasWaited = conflicts !== this.conflictsSeen
    this.conflictsSeen = conflicts
    if (this.isInSpell) return this.spellLasts()
    // A share that only decayed would become a denormal number, whose arithmetic is slow.
    if (hasWaited || this.waitingShare > WEIGHT / 64)
      this.waitingShare += WEIGHT * (Number(hasWaited) - this.waitingShare)
    return hasWaited && this.startsSpell(active)
  }

  /** Blocks, outside the gate. */
  take(): void {
    const { words } = this
    const turn = words[LockWord.Turn]
    if (turn & TAKEN || words[LockWord.TurnIsWanted] !== 0 || !this.replace(turn)) this.waitInLine()
  }

  /** At the end of every transaction. */
  giveBack(): void {
    if (this.held === 0) return
    const { words } = this
    Atomics.compareExchange(words, LockWord.Turn, this.held, this.held + 1)
    this.held = 0
    if (words[LockWord.TurnIsWanted] !== 0) Atomics.notify(words, LockWord.TurnIsWanted)
  }

  private spellLasts(): boolean {
    if (nowMs() < this.spellEndMs) return true
    this.waitingShare = 0
    this.waits.wasInConvoy()
    return (this.isInSpell = false)
  }

  /** Soon after a spell it is enough to keep meeting the others, and the next spell is then longer. */
  private startsSpell(active: number): boolean {
    const { waiters } = this.table
    const now = nowMs()
    const isRelapse = now - this.spellEndMs < Turns.RememberedMs
    const isConvoy = this.waits.wasInConvoy() && waiters > 0 && 2 * waiters >= active
    if (!isConvoy && !(isRelapse && this.waitingShare > CROWDED_SHARE)) return false
    this.spellMs = isRelapse ? Math.min(2 * this.spellMs, Turns.LongestSpellMs) : Turns.FirstSpellMs
    this.spellEndMs = now + this.spellMs
    return (this.isInSpell = true)
  }

  private replace(turn: number): boolean {
    const taken = (turn + 1) | TAKEN
    if (Atomics.compareExchange(this.words, LockWord.Turn, turn, taken) !== turn) return false
    this.held = taken
    return true
  }

  private waitInLine(): void {
    const { words } = this
    this.table.counters[Counter.AdmissionWaits]++
    const untilMs = nowMs() + Turns.LongestInLineMs
    while (Atomics.compareExchange(words, LockWord.TurnIsWatched, 0, 1) !== 0 && nowMs() < untilMs) {
      Atomics.wait(words, LockWord.TurnIsWatched, 1, untilMs - nowMs())
    }
    this.watch()
    Atomics.store(words, LockWord.TurnIsWanted, 0)
    Atomics.store(words, LockWord.TurnIsWatched, 0)
    Atomics.notify(words, LockWord.TurnIsWatched, 1)
  }

  /** Takes the turn once its holder has gone idle, has got stuck, or has had its slice. */
  private watch(): void {
    const { words } = this
    const startMs = nowMs()
    for (let last = Atomics.load(words, LockWord.Turn), sinceMs = startMs; ;) {
      const now = nowMs()
      const isDue = now - startMs >= Turns.SliceMs
      if (isDue) Atomics.store(words, LockWord.TurnIsWanted, 1)
      const turn = Atomics.load(words, LockWord.Turn)
      if (turn !== last) sinceMs = now
      const mayTake = turn & TAKEN ? now - sinceMs >= Turns.StuckMs : isDue || turn === last
      if (mayTake && this.replace(turn)) return
      if (now - startMs >= Turns.LongestInLineMs) return
      last = turn
      Atomics.wait(words, LockWord.TurnIsWanted, Number(isDue), Turns.LookMs)
    }
  }
}
