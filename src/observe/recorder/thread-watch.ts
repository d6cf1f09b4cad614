import { readFileSync } from 'node:fs'
import { nextTick, nowMs, queueMicrotask, setTimeout } from '../../runtime/clock.js'
import { Polls } from '../../runtime/memory/pacing.js'

/** An event loop that is this much late for a beat was blocked. */
const STALL_MS = 10
/** What was held up by a stall runs within this time of its end. */
const AFTER_STALL_MS = 2
const READINGS_KEPT = 64

/** How long this thread has been ready to run with no core to run on. Only Linux tells. */
function readPreemptedMs(): number | undefined {
  try {
    return Number(readFileSync('/proc/thread-self/schedstat', 'latin1').split(' ')[1]) / 1e6 || 0
  } catch {
    return undefined
  }
}

/** Tells what became of a thread's time while it ran none of our code: whether its event loop turned, or was blocked. */
export class ThreadWatch {
  /** Rises when the promise jobs that are ready have all run, provided that somebody has called `watchTurn`. */
  turn = 1
  /** Spent waiting for region mutexes. That takes long only while their holder has no core, so it counts the same. */
  mutexMs = 0
  private readonly isNeeded: () => boolean
  private isTurnWatched = false
  /** 0 while no timer runs. */
  private beatMs = 0
  private stall = { startMs: 0, endMs: 0 }
  private readonly readings: Array<{ atMs: number; preemptedMs: number }> = []
  private nextReadingMs = 0

  /** The timer stops when `isNeeded` says no, until the next `watchTurn`. */
  constructor(isNeeded: () => boolean) {
    this.isNeeded = isNeeded
  }

  /** Returns the present turn. A promise that only follows the database's own is settled within it. */
  watchTurn(): number {
    if (this.isTurnWatched) return this.turn
    // A tick that is queued outside a promise job would run before those jobs.
    queueMicrotask(this.awaitJobs)
    this.isTurnWatched = true
    if (this.beatMs === 0) this.startBeat(nowMs())
    return this.turn
  }

  /** When the stall began that is under way or has just ended. `atMs` itself if there is none. */
  stalledSince(atMs: number): number {
    if (this.beatMs !== 0 && atMs - this.beatMs > Polls.ProfileBeatMs + STALL_MS)
      return this.beatMs + Polls.ProfileBeatMs / 2
    return atMs - this.stall.endMs < AFTER_STALL_MS ? this.stall.startMs : atMs
  }

  /** Keeps a recent reading for `preemptedMs` to start from. */
  noteTime(atMs: number): void {
    if (atMs >= this.nextReadingMs) this.read(atMs)
  }

  /** About how much of the time from `startMs` until now the thread had no core. */
  preemptedMs(startMs: number, atMs: number): number {
    const { readings } = this
    if (this.nextReadingMs === Infinity) return 0
    const before = readings.findLast((reading) => reading.atMs <= startMs) ?? readings.at(0)
    if (!before || atMs - readings.at(-1)!.atMs > 1) this.read(atMs)
    return before ? Math.min(atMs - startMs, readings.at(-1)!.preemptedMs - before.preemptedMs) : 0
  }

  private read(atMs: number): void {
    const preemptedMs = readPreemptedMs()
    // A reading can also fail for want of a descriptor.
    const isHopeless = preemptedMs === undefined && this.readings.length === 0
    this.nextReadingMs = isHopeless ? Infinity : atMs + Polls.ProfileBeatMs
    if (
      preemptedMs !== undefined &&
      this.readings.push({ atMs, preemptedMs: preemptedMs + this.mutexMs }) > READINGS_KEPT
    )
      this.readings.shift()
  }

  private readonly awaitJobs = (): void => void nextTick(this.endTurn)

  private readonly endTurn = (): void => {
    this.isTurnWatched = false
    this.turn++
  }

  private startBeat(atMs: number): void {
    setTimeout(this.beat, Polls.ProfileBeatMs).unref()
    this.beatMs = atMs
    this.noteTime(atMs)
  }

  private readonly beat = (): void => {
    const atMs = nowMs()
    if (atMs - this.beatMs > Polls.ProfileBeatMs + STALL_MS)
      this.stall = { startMs: this.beatMs + Polls.ProfileBeatMs / 2, endMs: atMs }
    this.beatMs = 0
    if (this.isNeeded()) this.startBeat(atMs)
  }
}
