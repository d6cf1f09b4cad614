import { Bytes } from '../../common/bytes.js'
import { countOf, payloadOf, stampLsn, stampWriter, Tag, tagOf } from '../btree/node-layout.js'
import { lowerBound, readKey } from '../btree/node-search.js'
import { numberKey, readNumberKey } from '../btree/number-key.js'
import { Fence } from '../btree/path.js'
import type { Tree } from '../btree/tree.js'
import type { Transactions } from '../../regions/txn/transactions.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Writers } from '../../regions/txn/writers.js'

/**
 * Numbers from `from` up to `to`. If it has a writer, each of its records has an unfinished change of that transaction
 * tree.
 */
interface Stretch {
  from: number
  to: number
  writer: number
  /** Where that transaction tree began, which tells it from the next one in its slot. */
  first: number
  /** The changes are deletions, so the transaction tree cannot take the records either. */
  isDeleted: boolean
}

const open = (from: number, to: number): Stretch => ({ from, to, writer: 0, first: 0, isDeleted: false })

const key = new Bytes()
const next = new Bytes()

/**
 * One handle's memory of where a queue may have records. All outside its stretches is consumed for good, and a stretch
 * that a transaction holds is not looked at until that ends. So neither tombstones nor slow jobs make a consume slower.
 */
export class QueueHead {
  private readonly tree: Tree
  private readonly transactions: Transactions
  private readonly writers: Writers
  /** In order. The last has no end. */
  private stretches = [open(1, Infinity)]
  /** The stretch that the search under way has come to. */
  private at = 0
  /** The cell that `#findCell` found: its number, whether it is a tombstone, and its unfinished writer, if any. */
  private readonly cell = open(0, 0)

  constructor(tree: Tree, transactions: Transactions) {
    this.tree = tree
    this.transactions = transactions
    this.writers = transactions.table.writers
  }

  forget(): void {
    this.stretches = [open(1, Infinity)]
  }

  /** A step: the lowest number with a record that no other transaction tree has changed, or 0. */
  first(txn: Txn): number {
    this.at = 0
    return this.search(txn)
  }

  /** A step: goes on past the number that was last returned, which somebody has locked. */
  skip(txn: Txn, number: number): number {
    this.setAside(open(number, number + 1))
    return this.search(txn)
  }

  private search(txn: Txn): number {
    const stretches = this.stretches
    const cell = this.cell
    while (this.at < stretches.length) {
      const stretch = stretches[this.at]
      if (this.isHeld(stretch, txn)) {
        this.at++
        continue
      }
      stretch.writer = 0
      if (!this.findCell(stretch)) {
        if (stretch.to === Infinity) break
        stretches.splice(this.at, 1)
      } else if (cell.writer !== 0 && (cell.isDeleted || this.isHeld(cell, txn))) {
        this.setAside({ ...cell })
      } else if (this.hasPassedFreedRecords(txn)) {
        this.at = 0
      } else {
        return cell.from
      }
    }
    return 0
  }

  /** A transaction finds its own records, those of the commits that it depends on, and its thread's earlier ones. */
  private isHeld({ writer, first, isDeleted }: Stretch, txn: Txn): boolean {
    const { writers } = this
    if (writer === 0 || writers.firstOf(writer) !== first) return false
    if (isDeleted) return true
    if (writer === txn.root.writer || writers.isPassedBy(txn.slot, writer)) return false
    return !this.transactions.writePutOff() || writers.firstOf(writer) === first
  }

  /** Otherwise a record could be taken before an earlier one that was committed first, or together with it. */
  private hasPassedFreedRecords(txn: Txn): boolean {
    for (let index = 0; index < this.at; index++) {
      const stretch = this.stretches[index]
      if (stretch.writer !== 0 && !this.isHeld(stretch, txn)) return true
    }
    return false
  }

  /** Takes one number off the front of the current stretch, to be looked at again later. */
  private setAside(aside: Stretch): void {
    const stretches = this.stretches
    const before = this.at > 0 ? stretches[this.at - 1] : undefined
    stretches[this.at].from = aside.to
    const isAlike = before?.writer === aside.writer && before.first === aside.first
    if (isAlike && before.isDeleted === aside.isDeleted) before.to = aside.to
    else stretches.splice(this.at++, 0, aside)
  }

  /** Moves the stretch's start up to its first cell that is not a committed tombstone. False if it has none. */
  private findCell(stretch: Stretch): boolean {
    const tree = this.tree
    const { path } = tree
    const cell = this.cell
    numberKey(stretch.from, key)
    while (stretch.from < stretch.to && tree.descend(key, false)) {
      const { view, offset } = path
      const count = countOf(view, offset)
      const start = lowerBound(view, offset, key)
      let index = start
      while (index < count && !this.readCell(view, payloadOf(view, offset, index))) index++
      const last = Math.min(index, count - 1)
      const number = last >= start ? readNumberKey(readKey(view, offset, last, next).view, 0) : stretch.from - 1
      const fence = index < count ? Fence.None : tree.fence(path.depth, true, next)
      if (fence === Fence.Stale || !path.isLeafUnchanged()) continue
      stretch.from = index < count ? number : number + 1
      cell.from = number
      cell.to = number + 1
      if (fence === Fence.None) return index < count && number < stretch.to
      key.assign(next)
    }
    return false
  }

  /** False for a committed tombstone. */
  private readCell(view: DataView, payload: number): boolean {
    const cell = this.cell
    const writer = stampWriter(view, payload)
    cell.first = this.writers.firstOf(writer)
    cell.writer = cell.first !== 0 && stampLsn(view, payload) >= cell.first ? writer : 0
    cell.isDeleted = tagOf(view, payload) === Tag.Tombstone
    return cell.writer !== 0 || !cell.isDeleted
  }
}
