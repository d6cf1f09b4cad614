import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { TxnWord } from './txn-layout.js'
import type { Writers } from './writers.js'

/**
 * Knows every reader and writer that holds old versions back, and so owns the oldest visible position. A thread's
 * snapshots hold them back through its pin. The replication actor's pin stands for the snapshots of other sites.
 */
export class OldVersions {
  private readonly doubles: Float64Array
  private readonly writers: Writers
  private readonly thread: Thread

  constructor(region: Region, writers: Writers, thread: Thread) {
    this.doubles = region.doubles
    this.writers = writers
    this.thread = thread
  }

  /** As last published. Tombstones and log before it may go. */
  get oldestVisible(): number {
    return this.doubles[TxnWord.OldestVisible >> 1]
  }

  /** Snapshots that need anything before this position have been given up. */
  get expiredBelow(): number {
    return this.doubles[TxnWord.ExpiredBelow >> 1]
  }

  /** No finished transaction has made a tombstone after this position. */
  get tombstonesUntil(): number {
    return this.doubles[TxnWord.TombstonesUntil >> 1]
  }

  /** 0 if the thread has no snapshot that is still valid. */
  pinOf(threadSlot: number): number {
    const pin = this.doubles[(TxnWord.Pins >> 1) + threadSlot]
    return pin >= this.expiredBelow ? pin : 0
  }

  /** A pin that only rises, or goes, needs no mutex. */
  setPin(threadSlot: number, position: number): void {
    this.doubles[(TxnWord.Pins >> 1) + threadSlot] = position
  }

  // The rest is for holders of the transaction mutex, and for recovery.

  /** The oldest position that a writer or a snapshot needs now. The pages hold every record before `appliedEnd`. */
  measure(appliedEnd: number): number {
    let oldest = this.writers.oldest(appliedEnd)
    for (let slot = 1; slot < this.thread.slotsUsed; slot++) oldest = Math.min(oldest, this.pinOf(slot) || oldest)
    return oldest
  }

  /** `measure`, after giving up the snapshots that need log before `limit`, unless a writer needs that log anyway. */
  measureWithin(appliedEnd: number, limit: number): number {
    const floor = Math.min(this.writers.oldest(appliedEnd), limit)
    if (this.measure(appliedEnd) < floor) this.expireBelow(floor)
    return Math.max(this.measure(appliedEnd), this.expiredBelow)
  }

  publish(oldestVisible: number): void {
    this.doubles[TxnWord.OldestVisible >> 1] = oldestVisible
  }

  expireBelow(position: number): void {
    this.doubles[TxnWord.ExpiredBelow >> 1] = Math.max(position, this.expiredBelow)
  }

  noteTombstones(until: number): void {
    this.doubles[TxnWord.TombstonesUntil >> 1] = until
  }

  /** For a site whose log has been replaced by another's, in which the old positions mean nothing. */
  forgetPositions(): void {
    this.doubles[TxnWord.OldestVisible >> 1] = this.doubles[TxnWord.ExpiredBelow >> 1] = 0
  }
}
