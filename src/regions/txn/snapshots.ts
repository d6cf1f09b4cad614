import { ClowderError } from '../../common/errors.js'
import { wallClockMs } from '../../runtime/clock.js'
import type { Thread } from '../../runtime/memory/thread.js'
import type { Group } from './group.js'
import type { TxnTable } from './txn-table.js'

/** The committed state at one moment: all before `end`, less what the transaction trees unfinished then had written. */
export interface Snapshot {
  readonly end: number
  /** For each such transaction tree's writer slot, its first position. */
  readonly unfinished: ReadonlyMap<number, number> | undefined
  /** Everything before this position is in the snapshot. */
  readonly oldestVisible: number
  readonly finishedWriters: number
  /** The time of day, which decides what has expired. */
  readonly timeMs: number
  /** Which log its positions are in. */
  readonly lineage: number
  /** For the list of open snapshots. */
  older: Snapshot | undefined
  newer: Snapshot | undefined
}

/**
 * One thread's snapshots. Only their oldest visible position is shared, so there may be any number. They outlive a
 * restart.
 */
export class Snapshots {
  private readonly table: TxnTable
  private readonly group: Group
  private readonly thread: Thread
  /**
   * The ends of a list in the order taken, which is the order of their oldest visible positions. A Set is slow to find
   * its first.
   */
  private oldest: Snapshot | undefined = undefined
  private newest: Snapshot | undefined = undefined

  constructor(table: TxnTable, group: Group, thread: Thread) {
    this.table = table
    this.group = group
    this.thread = thread
  }

  /** With a locker, it also has the commits that the locker depends on. */
  take(locker = 0): Snapshot {
    const { writers } = this.table
    this.thread.harden()
    this.table.lock()
    const { appliedEnd: end, lineage } = this.group
    let oldestVisible = end
    let unfinished
    if (writers.count > 0) {
      unfinished = new Map<number, number>()
      for (const writer of writers.list()) {
        if (locker === 0 || !writers.isPassedBy(locker, writer)) unfinished.set(writer, writers.firstOf(writer))
        oldestVisible = Math.min(oldestVisible, writers.firstOf(writer))
      }
    }
    const snapshot: Snapshot = {
      end,
      unfinished,
      oldestVisible,
      finishedWriters: writers.finishedCount,
      timeMs: wallClockMs(),
      lineage,
      older: this.newest,
      newer: undefined,
    }
    if (this.newest) this.newest.newer = snapshot
    this.oldest ??= snapshot
    this.newest = snapshot
    this.publish()
    if (locker !== 0) this.table.notePin(locker, oldestVisible)
    this.table.unlock()
    const { running } = this.thread
    if (running) (running.onDrop ??= []).push(() => this.release(snapshot))
    return snapshot
  }

  /** A pin that only rises needs no mutex. */
  release(snapshot: Snapshot): void {
    if (!snapshot.older && snapshot !== this.oldest) return
    this.unlink(snapshot)
    this.publish()
  }

  /** For a thread that leaves: a range that ends later must not move the pin of the slot's next thread. */
  forgetAll(): void {
    while (this.oldest) this.unlink(this.oldest)
  }

  /** Call it after reading through the snapshot: what was read is good if this does not throw. */
  check(snapshot: Snapshot): void {
    if (snapshot.lineage !== this.group.lineage) {
      throw new ClowderError('DB_SNAPSHOT_TOO_OLD', "this site's data has been replaced by the master's. Read again.")
    }
    if (snapshot.oldestVisible >= this.table.versions.expiredBelow) return
    throw new ClowderError(
      'DB_SNAPSHOT_TOO_OLD',
      'this snapshot held back more log than maxRetainedLog allows. Finish reading sooner, or raise that setting.',
    )
  }

  private unlink(snapshot: Snapshot): void {
    const { older, newer } = snapshot
    if (older) older.newer = newer
    else this.oldest = newer
    if (newer) newer.older = older
    else this.newest = older
    snapshot.older = snapshot.newer = undefined
  }

  private publish(): void {
    const { versions } = this.table
    for (let snapshot; (snapshot = this.oldest);) {
      const isValid = snapshot.oldestVisible >= versions.expiredBelow && snapshot.lineage === this.group.lineage
      if (isValid) return versions.setPin(this.thread.slot, snapshot.oldestVisible)
      this.unlink(snapshot)
    }
    versions.setPin(this.thread.slot, 0)
  }
}
