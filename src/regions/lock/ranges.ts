import { Bytes } from '../../common/bytes.js'
import { isIntended } from '../../runtime/memory/wait.js'
import { IntervalTrees, type Key } from './interval-tree.js'
import { DatabaseLine, databaseLine, Entry, Mode, Range, RangeKind, RangeWait } from './lock-layout.js'
import type { LockTable, Requester } from './lock-table.js'
import type { LockWaits, Obstacle } from './lock-waits.js'

/** The least of all keys. */
export const NO_KEY: Key = new Bytes()

/** What a requester is about to do when it meets a range. */
export interface Want {
  mode: Mode
  key: Bytes | RangeWait.WantsRange | RangeWait.WantsWhole
}

const TREES = [DatabaseLine.Scans, DatabaseLine.Intents, DatabaseLine.Zones, DatabaseLine.Zones]

/**
 * The range locks of each database. Each range also holds an ordinary lock on a name of its own, and is waited for by
 * asking for that name: so queues, deadlock detection, timeouts and passing locks to a parent need no second version.
 * The caller holds the database's mutex, except where stated.
 */
export class Ranges {
  readonly trees: IntervalTrees
  private readonly table: LockTable
  private readonly waits: LockWaits
  private readonly words: Int32Array
  private readonly name = new DataView(new ArrayBuffer(8))

  constructor(table: LockTable, waits: LockWaits) {
    this.trees = new IntervalTrees(table.region, table.arena)
    this.table = table
    this.waits = waits
    this.words = table.region.words
  }

  /**
   * Takes the database's mutex for the length of `work`. After an unintended error it stays held, until the restart.
   */
  guarded<T>(fileId: number, work: (line: number) => T): T {
    const { mutexes } = this.table
    const line = databaseLine(fileId)
    mutexes.lock(line)
    let result
    try {
      result = work(line)
    } catch (error) {
      if (isIntended(error)) mutexes.unlock(line)
      throw error
    }
    mutexes.release(line)
    return result
  }

  kindOf(range: number): RangeKind {
    return this.words[range + Range.Kind]
  }

  lockerOf(range: number): number {
    return this.words[this.words[range + Range.Entry] + Entry.Locker]
  }

  /** Whether it belongs to the locker or an ancestor. */
  isOurs(range: number, locker: number): boolean {
    return this.table.lockers.isSelfOrAncestor(this.lockerOf(range), locker)
  }

  /** Whether a range that conflicts with the locker's request keeps it waiting. It may pass a commit's. */
  blocks(range: number, locker: number): boolean {
    return !this.isOurs(range, locker) && !this.table.lockers.pass(locker, this.lockerOf(range))
  }

  add(locker: number, fileId: number, kind: RangeKind, low: Key, high: Key | undefined): number {
    const { table, trees, words } = this
    const line = databaseLine(fileId)
    // The oldest transaction's comes first: it is the likeliest to outlast a deadlock, so those behind it wake the
    // least.
    const range = trees.create(low, high, table.lockers.ageOf(locker))
    words[range + Range.Kind] = kind
    words[range + Range.Tree] = TREES[kind]
    this.name.setInt32(0, range, true)
    this.name.setInt32(4, words[line + DatabaseLine.Serial]++, true)
    table.name.set(-fileId, this.name, 0, 8)
    try {
      words[range + Range.Entry] = table.request(
        { slot: locker, noWait: true, lockTimeoutMs: 0, deadlineMs: Infinity },
        Mode.Write,
      )
    } catch (error) {
      trees.free(range)
      throw error
    }
    trees.insert(line + TREES[kind], range)
    this.count(line, kind, 1)
    return range
  }

  moveTo(line: number, range: number, tree: DatabaseLine): void {
    this.trees.remove(line + this.words[range + Range.Tree], range)
    this.trees.insert(line + (this.words[range + Range.Tree] = tree), range)
  }

  /** Queues the requester behind the range's holder, and returns what its step must throw. */
  waitFor(range: number, requester: Requester, { mode, key }: Want, onEnd?: (granted: boolean) => void): Obstacle {
    const { table } = this
    const { words } = table.name.setFromEntry(this.words, table.region.view, this.words[range + Range.Entry])
    words[RangeWait.Mode] = mode
    words[RangeWait.KeyBytes] = typeof key === 'number' ? key : key.length
    if (typeof key !== 'number') new Uint8Array(words.buffer).set(key.content(), RangeWait.Key * 4)
    const result = table.request(requester, Mode.Read)
    const end = (granted: boolean): void => {
      if (granted) table.release(Math.abs(result), true)
      onEnd?.(granted)
    }
    // The holder may have logged its commit just now.
    return result > 0 ? this.waits.overAtOnce(end) : this.waits.outcomeOf(result, requester, Mode.Read, end)
  }

  /** The range that an entry holds, or 0. It needs no mutex. */
  ofEntry(entry: number): number {
    const words = this.words
    const isHolder = words[entry + Entry.Space] < 0 && words[entry + Entry.Mode] === Mode.Write
    return isHolder ? words[entry + Entry.InlineName] : 0
  }

  /** Releases a range and wakes those behind it. It takes the database's mutex itself. */
  release(range: number): void {
    const { table, words } = this
    const entry = words[range + Range.Entry]
    const line = databaseLine(-words[entry + Entry.Space])
    table.mutexes.lock(line)
    this.trees.remove(line + words[range + Range.Tree], range)
    this.count(line, this.kindOf(range), -1)
    table.mutexes.release(line)
    table.release(entry, true)
    this.trees.free(range)
  }

  /** Gives up an entry of any kind and status. It takes the mutexes itself. */
  releaseEntry(entry: number): void {
    const range = this.ofEntry(entry)
    if (range !== 0) this.release(range)
    else this.table.discard(entry)
  }

  private count(line: number, kind: RangeKind, change: number): void {
    if (kind === RangeKind.WriteIntent) return
    Atomics.add(
      this.words,
      line + (kind === RangeKind.Scanned ? DatabaseLine.ScanCount : DatabaseLine.ZoneCount),
      change,
    )
  }
}
