import { Bytes, compareBytes, copyBytes } from '../../common/bytes.js'
import { fileSlotOf } from '../buffer/file-id.js'
import { DatabaseLine, Entry, LockWord, Mode, Range, RangeKind, RangeWait } from './lock-layout.js'
import { regionFull, type LockTable, type Requester } from './lock-table.js'

export const databaseLine = (fileId: number): number => LockWord.Databases + fileSlotOf(fileId) * DatabaseLine.Size

/** What a requester is about to do when it meets a range. */
export interface Want {
  mode: Mode
  key: Bytes | RangeWait.WantsRange | RangeWait.WantsWhole
}

/**
 * The range locks of each database, as a list of half-open intervals. Each range also holds an ordinary lock on a
 * name of its own, and is waited for by asking for that name: so queues, deadlock detection, timeouts and passing
 * locks to a parent need no second version. The caller holds the database's mutex, except where stated.
 */
export class RangeList {
  private readonly table: LockTable
  private readonly words: Int32Array
  private readonly view: DataView
  private readonly name = new DataView(new ArrayBuffer(8))

  constructor(table: LockTable) {
    this.table = table
    this.words = table.region.words
    this.view = table.region.view
  }

  /** Takes the database's mutex for the length of `work`. */
  guarded<T>(fileId: number, work: () => T): T {
    this.table.mutexes.lock(databaseLine(fileId))
    try {
      return work()
    } finally {
      this.table.mutexes.unlock(databaseLine(fileId))
    }
  }

  /** The earliest first: it is the likeliest to outlast a deadlock, so those who wait for it wake the least. */
  all(fileId: number): number[] {
    const ranges = []
    const words = this.words
    for (
      let range = words[databaseLine(fileId) + DatabaseLine.Ranges];
      range !== 0;
      range = words[range + Range.Next]
    ) {
      ranges.push(range)
    }
    return ranges.reverse()
  }

  kindOf(range: number): RangeKind {
    return this.words[range + Range.Kind]
  }

  lockerOf(range: number): number {
    return this.words[this.words[range + Range.Entry] + Entry.Locker]
  }

  isPending(range: number): boolean {
    return this.words[range + Range.Pending] !== 0
  }

  setPending(range: number, pending: boolean): void {
    this.words[range + Range.Pending] = pending ? 1 : 0
  }

  /** Negative, zero or positive as the range starts before, at or after the key. */
  compareLow(range: number, key: Bytes | undefined): number {
    return key ? this.compare(this.words[range + Range.Low], key) : -1
  }

  /** The same for its end. An undefined key is the end of all keys. */
  compareHigh(range: number, key: Bytes | undefined): number {
    const high = this.words[range + Range.High]
    if (high === 0) return key ? 1 : 0
    return key ? this.compare(high, key) : -1
  }

  contains(range: number, key: Bytes): boolean {
    return this.compareLow(range, key) <= 0 && this.compareHigh(range, key) > 0
  }

  bound(range: number, which: Range.Low | Range.High): Bytes | undefined {
    const block = this.words[range + which]
    return block === 0 ? undefined : new Bytes().append(this.view, (block + 1) * 4, this.words[block])
  }

  setBound(range: number, which: Range.Low | Range.High, key: Bytes | undefined): void {
    const { arena } = this.table
    const old = this.words[range + which]
    let block = key ? old : 0
    if (key) {
      const sizeWords = 1 + ((key.length + 3) >> 2)
      if (old === 0 || arena.capacityWords(old) < sizeWords) block = arena.takeBlock(sizeWords)
      if (block === 0) throw regionFull()
      this.words[block] = key.length
      copyBytes(key.view, 0, this.view, (block + 1) * 4, key.length)
    }
    this.words[range + which] = block
    if (block !== old) arena.freeBlock(old)
  }

  add(requester: Requester, fileId: number, kind: RangeKind, low: Bytes, high: Bytes | undefined): number {
    const words = this.words
    const line = databaseLine(fileId)
    const range = this.table.arena.takeBlock(Range.Words)
    if (range === 0) throw regionFull()
    words.fill(0, range, range + Range.Words)
    words[range + Range.Kind] = kind
    try {
      this.setBound(range, Range.Low, low)
      this.setBound(range, Range.High, high)
      this.name.setInt32(0, range, true)
      this.name.setInt32(4, words[line + DatabaseLine.Serial]++, true)
      this.table.name.set(-fileId, this.name, 0, 8)
      words[range + Range.Entry] = this.table.request(requester, Mode.Write)
    } catch (error) {
      this.free(range)
      throw error
    }
    words[range + Range.Next] = words[line + DatabaseLine.Ranges]
    Atomics.store(words, line + DatabaseLine.Ranges, range)
    if (kind >= RangeKind.WholeRead) Atomics.add(words, line + DatabaseLine.WholeLocks, 1)
    return range
  }

  /** Queues the requester behind the range's holder. Returns what `LockTable.request` does. */
  queueBehind(requester: Requester, range: number, { mode, key }: Want): number {
    const { words } = this.table.name.setFromEntry(this.words, this.view, this.words[range + Range.Entry])
    words[RangeWait.Mode] = mode
    words[RangeWait.KeyBytes] = typeof key === 'number' ? key : key.length
    if (typeof key !== 'number') new Uint8Array(words.buffer).set(key.content(), RangeWait.Key * 4)
    return this.table.request(requester, Mode.Read)
  }

  /** The range that an entry holds, or 0. It needs no mutex. */
  ofEntry(entry: number): number {
    const words = this.words
    const isHolder = words[entry + Entry.Space] < 0 && words[entry + Entry.Mode] === Mode.Write
    return isHolder ? words[entry + Entry.InlineName] : 0
  }

  /** Releases a range and wakes those behind it. It takes the database's mutex itself. */
  release(range: number): void {
    const words = this.words
    const entry = words[range + Range.Entry]
    const line = databaseLine(-words[entry + Entry.Space])
    this.table.mutexes.lock(line)
    let link = line + DatabaseLine.Ranges
    while (words[link] !== range) link = words[link] + Range.Next
    words[link] = words[range + Range.Next]
    if (this.kindOf(range) >= RangeKind.WholeRead) Atomics.sub(words, line + DatabaseLine.WholeLocks, 1)
    this.table.mutexes.unlock(line)
    this.table.release(entry, true)
    this.free(range)
  }

  private free(range: number): void {
    const { arena } = this.table
    arena.freeBlock(this.words[range + Range.Low])
    arena.freeBlock(this.words[range + Range.High])
    arena.freeBlock(range)
  }

  private compare(block: number, key: Bytes): number {
    return compareBytes(this.view, (block + 1) * 4, this.words[block], key.view, 0, key.length)
  }
}
