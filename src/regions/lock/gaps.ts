import type { Bytes } from '../../common/bytes.js'
import { codeOf } from '../../common/errors.js'
import { Meets, type IntervalTrees } from './interval-tree.js'
import { DatabaseLine, databaseLine, Gap } from './lock-layout.js'
import type { LockTable } from './lock-table.js'
import { NO_KEY, type Ranges } from './ranges.js'

/** Past this many in one database, all are forgotten, and scans find again the ones that matter. */
const MAX_GAPS = 1024

/** Who made a gap's tombstones. */
export interface Deleters {
  /** The one transaction tree that may not have finished, or 0, and where it began. */
  writer: number
  first: number
  /** The others are among the first this many writers to finish. */
  finished: number
}

/**
 * Stretches of keys in which every record is a tombstone, so that scans need not walk them again. Forgetting one is
 * always safe. They are no locks, but writers look for them at the same moment, under the same mutex.
 */
export class Gaps {
  private readonly ranges: Ranges
  private readonly trees: IntervalTrees
  private readonly words: Int32Array
  private readonly doubles: Float64Array

  constructor(table: LockTable, ranges: Ranges) {
    this.ranges = ranges
    this.trees = ranges.trees
    this.words = table.region.words
    this.doubles = table.region.doubles
  }

  exist(fileId: number): boolean {
    return Atomics.load(this.words, databaseLine(fileId) + DatabaseLine.GapCount) !== 0
  }

  /** `isStillSo` runs once writers would look for the gap. `logEnd` tells later when the purge has caught up. */
  add(
    fileId: number,
    low: Bytes,
    high: Bytes | undefined,
    deleters: Deleters,
    logEnd: number,
    isStillSo: () => boolean,
  ): void {
    this.change(fileId, (line) => {
      const gap = this.insert(line, low, high, deleters)
      if (!isStillSo()) return this.remove(line, gap)
      this.doubles[(line + DatabaseLine.GapsGrewAt) >> 1] = logEnd
      this.absorbNeighbours(line, gap)
    })
  }

  /** For a writer that is about to give the key a value. Gaps that have not grown since `purgedTo` all go. */
  cut(fileId: number, key: Bytes, purgedTo: number): void {
    const { trees } = this
    this.change(fileId, (line) => {
      if (this.doubles[(line + DatabaseLine.GapsGrewAt) >> 1] < purgedTo) return this.clear(line)
      for (const gap of trees.findAll(line + DatabaseLine.Gaps, key, key, Meets.UpToHigh)) {
        const [low, high, after] = [trees.low(gap), trees.high(gap), key.clone().appendByte(0)]
        const deleters = this.deletersOf(gap)
        if (low.compare(key) < 0) this.insert(line, low, key, deleters)
        if (!high || after.compare(high) < 0) this.insert(line, after, high, deleters)
        // Last, since a writer that found no gap in between would not cut the pieces.
        this.remove(line, gap)
      }
    })
  }

  /**
   * The gap that a scan enters next, if `admits` lets it use one. Going forward the scan is at `key`, and in reverse
   * just before it. `admits` may note in the deleters that their writer has finished.
   */
  at(
    fileId: number,
    key: Bytes | undefined,
    reverse: boolean,
    admits: (deleters: Deleters) => boolean,
  ): { low: Bytes; high: Bytes | undefined } | undefined {
    const { trees } = this
    return this.change(fileId, (line) => {
      const isUsable = (gap: number): boolean => {
        if (reverse && (trees.compareLow(gap, key) >= 0 || trees.compareHigh(gap, key) < 0)) return false
        const deleters = this.deletersOf(gap)
        const isAdmitted = admits(deleters)
        this.setDeleters(gap, deleters)
        return isAdmitted
      }
      const gap = trees.find(
        line + DatabaseLine.Gaps,
        key ?? NO_KEY,
        key,
        reverse ? Meets.Touching : Meets.UpToHigh,
        isUsable,
      )
      if (gap === 0) return undefined
      const found = { low: trees.low(gap), high: trees.high(gap) }
      this.absorbNeighbours(line, gap)
      return found
    })
  }

  /** With the region full, it forgets the gaps, since its caller may hold a latch. */
  private change<T>(fileId: number, work: (line: number) => T): T | undefined {
    return this.ranges.guarded(fileId, (line) => {
      try {
        const result = work(line)
        if (this.words[line + DatabaseLine.GapCount] > MAX_GAPS) this.clear(line)
        return result
      } catch (error) {
        if (codeOf(error) !== 'ENOMEM') throw error
        this.clear(line)
        return undefined
      }
    })
  }

  private absorbNeighbours(line: number, gap: number): void {
    const { trees } = this
    const deleters = this.deletersOf(gap)
    for (const other of trees.findAll(line + DatabaseLine.Gaps, trees.low(gap), trees.high(gap), Meets.Touching)) {
      const { writer, first, finished } = this.deletersOf(other)
      if (other === gap || writer !== deleters.writer || first !== deleters.first) continue
      deleters.finished = Math.max(deleters.finished, finished)
      this.setDeleters(gap, deleters)
      trees.widen(line + DatabaseLine.Gaps, gap, trees.low(other), trees.high(other))
      this.remove(line, other)
    }
  }

  private insert(line: number, low: Bytes, high: Bytes | undefined, deleters: Deleters): number {
    const gap = this.trees.create(low, high, 0)
    this.setDeleters(gap, deleters)
    this.trees.insert(line + DatabaseLine.Gaps, gap)
    Atomics.add(this.words, line + DatabaseLine.GapCount, 1)
    return gap
  }

  private remove(line: number, gap: number): void {
    this.trees.remove(line + DatabaseLine.Gaps, gap)
    this.trees.free(gap)
    Atomics.sub(this.words, line + DatabaseLine.GapCount, 1)
  }

  private clear(line: number): void {
    for (let gap; (gap = this.words[line + DatabaseLine.Gaps]) !== 0;) this.remove(line, gap)
  }

  private deletersOf(gap: number): Deleters {
    const { doubles } = this
    return {
      writer: this.words[gap + Gap.Writer],
      first: doubles[(gap + Gap.First) >> 1],
      finished: doubles[(gap + Gap.Finished) >> 1],
    }
  }

  private setDeleters(gap: number, { writer, first, finished }: Deleters): void {
    this.words[gap + Gap.Writer] = writer
    this.doubles[(gap + Gap.First) >> 1] = first
    this.doubles[(gap + Gap.Finished) >> 1] = finished
  }
}
