import { arenaEnd, Entry, LOCK_REGION_WORDS, Status } from '../../regions/lock/lock-layout.js'
import type { LockTable } from '../../regions/lock/lock-table.js'
import { nowMs } from '../../runtime/clock.js'
import { Control, Slot } from '../../runtime/memory/control-layout.js'
import { type Observer, Stall } from '../../runtime/memory/observer.js'
import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import {
  Header,
  Note,
  noteOf,
  NOTES,
  Pending,
  PENDING,
  Profiling,
  SlotNote,
  slotNoteOf,
  WaitFlag,
  WaitRecord,
  WAITS,
} from './recorder-layout.js'
import { Shelf } from './shelf.js'
import { SlotNotes } from './slot-notes.js'
import { StallRows } from './stall-rows.js'
import { Tracer } from './tracer.js'
import { WaitWriter } from './wait-writer.js'

const PENDING_PROBES = 32

/** One thread's part in a profile. `recorder-layout.ts` has the invariants. */
export class Recorder implements Observer {
  readonly region: Region
  readonly waits: Shelf
  readonly slots: SlotNotes
  readonly tracer: Tracer
  readonly stalls: StallRows
  readonly writer: WaitWriter
  private readonly thread: Thread
  private readonly locks: Int32Array
  private readonly table: LockTable
  /** That of the request under way. */
  private stack = 0

  constructor(region: Region, thread: Thread, table: LockTable) {
    this.region = region
    this.waits = new Shelf(region.words, WAITS)
    this.slots = new SlotNotes(region, table.lockers)
    this.tracer = new Tracer(region, thread, table, this.slots)
    this.table = table
    this.stalls = new StallRows(region.doubles, thread.slot)
    this.writer = new WaitWriter(table, thread, region.words, this.slots)
    this.thread = thread
    this.locks = table.region.words
  }

  get state(): Profiling {
    return this.thread.control.words[Control.Profiling]
  }

  /** Since the start of the profile. */
  elapsedMs(atMs = nowMs()): number {
    return Math.max(0, atMs - this.region.doubles[Header.StartMs >> 1])
  }

  stalled(stall: Stall, startMs: number): void {
    // An actor's page reads are not counted. Either no caller waits for them, or that caller counts the time itself.
    if (stall < Stall.FirstMutex && this.thread.slot < Slot.FirstCaller) return
    const endMs = nowMs()
    if (stall >= Stall.FirstMutex) this.tracer.watch.mutexMs += endMs - startMs
    this.stalls.add(stall, this.elapsedMs(startMs), this.elapsedMs(endMs))
  }

  requesting(locker: number): void {
    const wantsStack = this.state === Profiling.WithStacks && this.thread.slot >= Slot.FirstCaller
    this.stack = wantsStack ? this.tracer.stackOfRequest(locker) : 0
  }

  waiting(entry: number, locker: number): ((hasTimedOut: boolean) => void) | undefined {
    if (this.thread.slot < Slot.FirstCaller) return undefined
    if (this.state === Profiling.WithStacks && this.writer.stackOf(entry) === 0) {
      this.stack = this.tracer.stacks.captureIfAffordable()
      if (this.stack !== 0) this.noteStack(entry)
    }
    return this.tracer.waiting(locker)
  }

  requested(result: number): void {
    if (this.stack !== 0 && result !== 0) this.noteStack(Math.abs(result))
    if (result < 0 && (this.state === Profiling.On || this.state === Profiling.WithStacks)) this.waitBegan(-result)
  }

  waitBegan(entry: number): void {
    const { words, doubles } = this.region
    const note = noteOf(entry)
    if (doubles[(note + Note.StartMs) >> 1] !== 0) return
    const startMs = (doubles[(note + Note.StartMs) >> 1] = nowMs())
    const slot = (words[note + Note.Pending] = this.claimSlot(entry))
    if (slot === 0) return
    const record = slot + Pending.Record
    words[slot + Pending.Words] = this.writer.write(this.region, record, entry, this.elapsedMs(startMs)) - record
    // The waiter too is about to hold the lock, perhaps with others behind it.
    this.slots.markWanted(this.rootOf(entry), startMs)
    for (const other of this.writer.others) {
      const root = this.rootOf(other)
      this.slots.markWanted(root, startMs)
      if (this.tracer.runOf(root)?.trace?.hasJustRun) words[record + WaitRecord.Flags] |= WaitFlag.FollowsHolder
    }
  }

  waitEnded(entry: number, status: Status): void {
    const { words, doubles } = this.region
    const note = noteOf(entry)
    const startMs = doubles[(note + Note.StartMs) >> 1]
    if (startMs === 0) return
    doubles[(note + Note.StartMs) >> 1] = 0
    const endMs = this.elapsedMs((doubles[(slotNoteOf(this.rootOf(entry)) + SlotNote.GrantedMs) >> 1] = nowMs()))
    this.stalls.add(Stall.Lock, this.elapsedMs(startMs), endMs)
    const slot = words[note + Note.Pending]
    if (slot !== 0) words[slot + Pending.Record + WaitRecord.Stack] = this.writer.stackOf(entry)
    if (slot === 0 || !this.keep(slot, endMs, status)) this.stalls.countDrop()
    if (slot === 0) return
    words[note + Note.Pending] = words[slot + Pending.Words] = 0
    Atomics.store(words, slot + Pending.Entry, 0)
  }

  /** For a restart, before any caller is inside the engine again. */
  endWaitsOfLastEpoch(): void {
    const { words } = this.region
    for (let slot = PENDING; slot < NOTES; slot += Pending.Size) {
      if (words[slot + Pending.Entry] === 0) continue
      this.waitEnded(words[slot + Pending.Entry], Status.Withdrawn)
      words[slot + Pending.Entry] = words[slot + Pending.Words] = 0
    }
    this.clearNotes(LOCK_REGION_WORDS)
  }

  /** Only words that are set are written, so that untouched pages stay uncommitted. */
  clearNotes(end = arenaEnd(this.locks)): void {
    const { words } = this.region
    for (let note = NOTES, last = noteOf(end); note <= last; note += Note.Size) {
      if (words[note + Note.Generation] !== 0 || words[note + Note.StartMs + 1] !== 0)
        words.fill(0, note, note + Note.Size)
    }
  }

  private rootOf(entry: number): number {
    return this.table.lockers.rootOf(this.locks[entry + Entry.Locker])
  }

  private keep(slot: number, endMs: number, status: Status): boolean {
    const { words, doubles } = this.region
    const record = slot + Pending.Record
    const shortestMs = this.waits.shortestKeptMs
    const length = words[slot + Pending.Words]
    if (length === 0 || endMs - doubles[(record + WaitRecord.StartMs) >> 1] < shortestMs) return false
    doubles[(record + WaitRecord.EndMs) >> 1] = endMs
    words[record + WaitRecord.Status] = status
    return this.waits.add(words, record, length) !== 0
  }

  /** Threads reuse their entries, so the same few slots serve again and again. */
  private claimSlot(entry: number): number {
    for (let probe = 0; probe < PENDING_PROBES; probe++) {
      const slot = PENDING + (((entry >> 5) + probe * probe) % Pending.Slots) * Pending.Size
      if (Atomics.compareExchange(this.region.words, slot + Pending.Entry, 0, entry) === 0) return slot
    }
    return 0
  }

  /** A lock keeps the stack of the call that first asked for it. */
  private noteStack(entry: number): void {
    const { words } = this.region
    const note = noteOf(entry)
    const generation = (this.locks[entry + Entry.Generation] + 1) | 0
    if (words[note + Note.Generation] === generation) return
    words[note + Note.Stack] = this.stack
    words[note + Note.Generation] = generation
  }
}
