import { LockerFlag, LockLimit } from '../../regions/lock/lock-layout.js'
import type { Lockers } from '../../regions/lock/lockers.js'
import type { Region } from '../../runtime/memory/region.js'
import { Doing, Header, SlotNote, slotNoteOf, Untraced } from './recorder-layout.js'

/** What is known about the transaction in each locker slot, beyond what the lock table holds. */
export class SlotNotes {
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly lockers: Lockers

  constructor({ words, doubles }: Region, lockers: Lockers) {
    this.words = words
    this.doubles = doubles
    this.lockers = lockers
  }

  /** Keeps the first time that it is given for a transaction. */
  noteSeen(slot: number, atMs: number): void {
    this.noteOnce(slot, SlotNote.BornId, SlotNote.BornMs, atMs)
  }

  /** 0 for a transaction that nobody has seen yet. */
  ageMsOf(slot: number, atMs: number): number {
    return Math.max(0, atMs - (this.timeOf(slot, SlotNote.BornId, SlotNote.BornMs) || atMs))
  }

  markWanted(root: number, atMs: number): void {
    this.noteOnce(root, SlotNote.WantedId, SlotNote.WantedMs, atMs)
  }

  /** 0 if nobody has waited for it. */
  wantedMsOf(root: number): number {
    return this.timeOf(root, SlotNote.WantedId, SlotNote.WantedMs)
  }

  /** For its own thread, which may ask after the slot has been freed. */
  isWanted(root: number, id: number): boolean {
    return this.doubles[(slotNoteOf(root) + SlotNote.WantedId) >> 1] === id
  }

  /** Of a wanted one: since when it has had no lock wait of its own, and no stretch has been recorded. */
  heldSinceMs(root: number): number {
    const timeOf = (field: SlotNote): number => this.doubles[(slotNoteOf(root) + field) >> 1]
    return Math.max(timeOf(SlotNote.WantedMs), timeOf(SlotNote.GrantedMs), timeOf(SlotNote.SinceMs))
  }

  /** For a transaction that begins under a profile. */
  noteCounted(root: number, id: number, row: number): void {
    const note = slotNoteOf(root)
    this.words[note + SlotNote.Row] = row
    this.words[note + SlotNote.Doing] = Doing.Unknown
    this.words[note + SlotNote.Stack] = 0
    this.doubles[(note + SlotNote.TracedId) >> 1] = id
  }

  /** Its row in the profile's tally, or an `Untraced`. */
  rowOf(root: number): number {
    const id = this.lockers.idOf(root)
    if (root >= LockLimit.FirstPlainLocker || id <= this.doubles[Header.LastIdBefore >> 1]) return Untraced.Unknown
    const note = slotNoteOf(root)
    if (this.doubles[(note + SlotNote.TracedId) >> 1] === id) return this.words[note + SlotNote.Row]
    return this.lockers.has(root, LockerFlag.MayPass) ? Untraced.LoneWrite : Untraced.Unknown
  }

  private noteOnce(slot: number, idField: SlotNote, timeField: SlotNote, atMs: number): void {
    if (this.timeOf(slot, idField, timeField) !== 0) return
    this.doubles[(slotNoteOf(slot) + timeField) >> 1] = atMs
    this.doubles[(slotNoteOf(slot) + idField) >> 1] = this.lockers.idOf(slot)
  }

  private timeOf(slot: number, idField: SlotNote, timeField: SlotNote): number {
    const note = slotNoteOf(slot)
    return this.doubles[(note + idField) >> 1] === this.lockers.idOf(slot) ? this.doubles[(note + timeField) >> 1] : 0
  }
}
