import type { Snapshot } from './snapshots.js'
import type { Writers } from './writers.js'

export const enum Sees {
  /** What is in the page: for readers that hold the lock, or have asked for uncommitted data. */
  Everything,
  /** Whatever is committed at the moment of each read. */
  Committed,
  Snapshot,
}

/** What visibility depends on in the transaction that reads. */
export interface Reader {
  readonly slot: number
  readonly root: { readonly writer: number }
  isSiblingsChange(lsn: number): boolean
}

/** Decides which version of a record a reader gets. A transaction always sees its own changes. */
export class Visibility {
  readonly sees: Sees
  readonly snapshot: Snapshot | undefined
  private readonly writers: Writers
  private readonly txn: Reader | undefined
  /**
   * The transaction tree whose change was last hidden. Its earlier changes stay hidden even if it commits in between.
   */
  private hiddenWriter = 0
  private hiddenFrom = 0

  constructor(writers: Writers, sees: Sees, snapshot?: Snapshot, txn?: Reader) {
    this.sees = sees
    this.snapshot = snapshot
    this.writers = writers
    this.txn = txn
  }

  /** For the version in the page. */
  hides(lsn: number, writer: number): boolean {
    if (this.sees === Sees.Everything) return false
    const { snapshot } = this
    if (snapshot && lsn < snapshot.oldestVisible) return false
    const first = this.writers.firstOf(writer)
    const isUnfinished = first !== 0 && lsn >= first
    if (isUnfinished && this.txn?.root.writer === writer) {
      this.hiddenWriter = 0
      return this.txn.isSiblingsChange(lsn)
    }
    if (snapshot) return lsn >= Math.min(snapshot.end, snapshot.unfinished?.get(writer) ?? Infinity)
    if (!isUnfinished) return false
    // The slot may have passed to another tree before its ticket was read, and then this one has finished.
    if (this.txn && (this.writers.isPassedBy(this.txn.slot, writer) || this.writers.firstOf(writer) !== first))
      return false
    this.hiddenWriter = writer
    this.hiddenFrom = first
    return true
  }

  /** For the version before one that was hidden. */
  hidesEarlier(lsn: number, writer: number): boolean {
    return (writer === this.hiddenWriter && writer !== 0 && lsn >= this.hiddenFrom) || this.hides(lsn, writer)
  }
}
