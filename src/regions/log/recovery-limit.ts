import { nowMs } from '../../runtime/clock.js'
import { Bell, Counter, Slot, Topic } from '../../runtime/memory/control-layout.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Wait } from '../../runtime/memory/wait.js'
import { LogWord } from './log-layout.js'

/** Redoing a change costs about as much as redoing this many bytes, whatever its own size. */
export const CHANGE_WEIGHT_BYTES = 512
/** The checkpointer notes where a later recovery could start after each such share of the limit. */
export const MARK_SHARE = 1 / 8
/** With this share to redo, it writes the pages that keep recovery from starting at the oldest mark. */
export const WRITE_BACK_SHARE = 5 / 8
/** From here on writers pause, and for longer the nearer they come to the stop. */
const SLOW_SHARE = 13 / 16
/**
 * At this share writers stop. The rest of the limit is for the splits and commits of those that have passed the check.
 */
const STOP_SHARE = 15 / 16
/** How many times a writer checks the shared position while the log grows by the whole limit. */
const LOOKS = 1024
const MIN_BYTES_PER_LOOK = 16 * 1024
/** What the pauses leave of the writers' speed just before the stop. */
const SLOWEST_BYTES_PER_MS = 8 * 1024

/**
 * Keeps one thread's writers from adding more log than a recovery is allowed to redo. It measures the log's *load*: its
 * bytes, and a weight for each change.
 */
export class RecoveryLimit {
  private readonly doubles: Float64Array
  private readonly thread: Thread
  private nextLook = 0
  private marksSeen = 0
  private pausedUntilMs = 0

  constructor(doubles: Float64Array, thread: Thread) {
    this.doubles = doubles
    this.thread = thread
    thread.onNewEpoch.push(() => (this.nextLook = 0))
  }

  /** A step that comes before a change, with no latch held. */
  admit(): void {
    if (this.doubles[LogWord.End >> 1] >= this.nextLook) this.look()
  }

  /** For a position at or near the log's end. */
  loadAt(lsn: number): number {
    return lsn + this.doubles[LogWord.Changes >> 1] * this.doubles[LogWord.ChangeWeight >> 1]
  }

  /** For the checkpointer. While `maxBytes` is 0, as in recovery, nobody is held back. */
  set(loadAtRedo: number, maxBytes: number, changeWeight: number): void {
    this.doubles[LogWord.ChangeWeight >> 1] = changeWeight
    this.doubles[LogWord.LoadAtRedo >> 1] = loadAtRedo
    this.doubles[LogWord.MaxRecoveryLog >> 1] = maxBytes
    this.thread.broadcast(Topic.Pages)
  }

  private look(): void {
    const { doubles } = this
    const end = doubles[LogWord.End >> 1]
    const maxBytes = doubles[LogWord.MaxRecoveryLog >> 1]
    const bytesPerLook = Math.max(MIN_BYTES_PER_LOOK, maxBytes / LOOKS)
    if (maxBytes !== 0) {
      const load = this.loadAt(end)
      const marks = Math.floor(load / (maxBytes * MARK_SHARE))
      if (marks !== this.marksSeen) this.thread.ring(Slot.Transactions, Bell.Maintain)
      this.marksSeen = marks
      const loadAtRedo = doubles[LogWord.LoadAtRedo >> 1]
      const excess = ((load - loadAtRedo) / maxBytes - SLOW_SHARE) / (STOP_SHARE - SLOW_SHARE)
      if (excess > 0) this.holdBack(loadAtRedo, excess < 1 ? (excess * bytesPerLook) / SLOWEST_BYTES_PER_MS : Infinity)
    }
    this.pausedUntilMs = 0
    this.nextLook = end + bytesPerLook
  }

  /** All of the thread's writers share one pause. */
  private holdBack(loadAtRedo: number, pauseMs: number): void {
    const { doubles, thread } = this
    const untilMs = pauseMs === Infinity ? pauseMs : (this.pausedUntilMs ||= nowMs() + pauseMs)
    if (nowMs() >= untilMs) return
    thread.counters[Counter.WriterDelays]++
    thread.ring(Slot.Transactions, Bell.Maintain)
    const isEased = (): boolean =>
      doubles[LogWord.LoadAtRedo >> 1] !== loadAtRedo || doubles[LogWord.MaxRecoveryLog >> 1] === 0
    const wait = new Wait(isEased, Topic.Pages)
    wait.deadlineMs = untilMs
    throw wait
  }
}
