import type { Lockers } from '../../regions/lock/lockers.js'
import { TxnState } from '../../regions/txn/txn-layout.js'
import type { TxnTable } from '../../regions/txn/txn-table.js'
import { nowMs } from '../../runtime/clock.js'
import { Slot } from '../../runtime/memory/control-layout.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Bound, Doing, Header, SlotNote, slotNoteOf, type Notice } from './recorder-layout.js'
import type { Recorder } from './recorder.js'

/** A snapshot is noted once this much log has been written under it, and again each time that grows by a quarter. */
const NOTABLE_LOG_BYTES = 1024 * 1024
const NOTABLE_GROWTH = 1.25

/** An actor's look at the open transactions, for what their own threads do not record. It takes no mutex. */
export class TransactionCensus {
  private readonly recorder: Recorder
  private readonly table: TxnTable
  private readonly lockers: Lockers
  private readonly thread: Thread
  /** By thread slot: its oldest snapshot at the last look. */
  private readonly pins = new Map<number, { serial: number; pin: number; seenMs: number; notedBytes: number }>()

  constructor(recorder: Recorder, table: TxnTable, lockers: Lockers, thread: Thread) {
    this.recorder = recorder
    this.table = table
    this.lockers = lockers
    this.thread = thread
  }

  /** For each tick of the transaction actor. */
  tick(): void {
    this.noteAges()
    if (this.thread.isProfiled) this.noteSnapshots()
  }

  /** A transaction's age counts from the first look, so that beginning one need not read the clock. */
  noteAges(): void {
    if (this.table.active === 0) return
    const atMs = nowMs()
    for (const slot of this.table.slots()) this.recorder.slots.noteSeen(slot, atMs)
  }

  /** For the end of a profile: records what is still going on. */
  finish(): void {
    const { region, slots, tracer } = this.recorder
    const endMs = nowMs()
    this.noteSnapshots()
    for (const slot of this.table.slots()) {
      const [note, row, wantedMs] = [slotNoteOf(slot), slots.rowOf(slot), slots.wantedMsOf(slot)]
      if (row <= 0 || wantedMs === 0) continue
      const isRunning = this.table.stateOf(slot) === TxnState.Running
      const doing: Doing = isRunning ? region.words[note + SlotNote.Doing] : Doing.Commit
      const startMs = slots.heldSinceMs(slot)
      const [rootId, from] = [this.lockers.idOf(slot), region.words[note + SlotNote.Stack]]
      const stretch = { rootId, row, doing, startMs, endMs, preemptedMs: 0, path: 0, from, to: Bound.StillOpen }
      tracer.stretches.write(stretch)
    }
  }

  private noteSnapshots(): void {
    const { table, thread, lockers } = this
    const { region, slots, tracer } = this.recorder
    const [serial, atMs] = [region.words[Header.Serial], nowMs()]
    for (let threadSlot = Slot.FirstCaller as number; threadSlot < thread.slotsUsed; threadSlot++) {
      const pin = table.versions.pinOf(threadSlot)
      let seen = this.pins.get(threadSlot)
      if (seen?.pin !== pin || seen.serial !== serial) {
        this.pins.set(
          threadSlot,
          (seen = { serial, pin, seenMs: atMs, notedBytes: NOTABLE_LOG_BYTES / NOTABLE_GROWTH }),
        )
      }
      const logBytes = table.logEnd - pin
      if (pin === 0 || logBytes < seen.notedBytes * NOTABLE_GROWTH) continue
      seen.notedBytes = logBytes
      const slot = table.ownerOfPin(threadSlot)
      const owner = slot && { id: lockers.idOf(slot), name: lockers.nameOf(slot), row: slots.rowOf(slot) }
      const ageMs = slot ? slots.ageMsOf(slot, atMs) : atMs - seen.seenMs
      const threadId = thread.nodeThreadId(threadSlot)
      tracer.notices.addJson({ kind: 'snapshot', row: 0, ...(owner || {}), threadId, ageMs, logBytes } satisfies Notice)
    }
  }
}
