import type { Bytes } from '../../common/bytes.js'
import { cached } from '../../common/lists.js'
import type { TxnTable } from '../../regions/txn/txn-table.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import type { Tree } from '../btree/tree.js'

/** For each reader. */
const MAX_MARKS = 1024

/** A hidden version that a walk has come to, with its value. */
export interface Mark {
  readonly name: string
  readonly reader: Visibility
  lsn: number
  writer: number
  value: Bytes
  childAborts: number
}

/**
 * Remembers how far back each reader has had to go for keys that have been rewritten many times. While a version is
 * still hidden, so is every later one, and the next walk can start from it.
 */
export class ChainMarks {
  private readonly table: TxnTable
  /** Under this object itself are the latest marks of all readers, since each range has a new snapshot. */
  private marks = new WeakMap<object, Map<string, Mark>>()

  constructor(table: TxnTable) {
    this.table = table
  }

  nameOf({ fileId, id }: Tree, key: Bytes): string {
    return `${fileId} ${id} ${key.buffer.toString('latin1', 0, key.length)}`
  }

  find(visibility: Visibility, name: string): Mark | undefined {
    return this.marks.get(visibility)?.get(name) ?? this.marks.get(this)?.get(name)
  }

  /**
   * A child's abort frees its keys, so others may have committed to this one since. Only an older snapshot hides those.
   */
  holds(visibility: Visibility, { reader, lsn, writer, childAborts }: Mark): boolean {
    const isOwnSnapshot = reader === visibility && visibility.snapshot !== undefined
    return visibility.hides(lsn, writer) && (isOwnSnapshot || childAborts === this.table.childAborts)
  }

  keep(mark: Mark): void {
    for (const owner of [mark.reader, this]) {
      const marks = cached(this.marks, owner, () => new Map<string, Mark>())
      marks.delete(mark.name)
      if (marks.size >= MAX_MARKS) marks.delete(marks.keys().next().value!)
      marks.set(mark.name, mark)
    }
  }

  forgetAll(): void {
    this.marks = new WeakMap()
  }
}
