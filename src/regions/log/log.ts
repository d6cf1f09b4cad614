import { nowMs } from '../../runtime/clock.js'
import { NoRoomError, type Directory, type File } from '../../runtime/fs/directory.js'
import { Bell, Counter, Slot, Topic } from '../../runtime/memory/control-layout.js'
import { Mutexes } from '../../runtime/memory/mutexes.js'
import { Polls } from '../../runtime/memory/pacing.js'
import { fence, type Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Wait } from '../../runtime/memory/wait.js'
import { FeedSignals } from './feed-signals.js'
import { LogFiles, type Extent } from './log-files.js'
import { LogFileField, LogRing, LogWord } from './log-layout.js'
import { LogMarks } from './log-marks.js'
import { CommitFlag, LogLimit, recordChecksum, RecordField, RecordType } from './record-layout.js'
import { LogRecord } from './record.js'
import { RecoveryLimit } from './recovery-limit.js'

const RING_WORD_MASK = LogRing.Bytes / 4 - 1
/** From this length on, V8's own copy is faster than a loop. */
const NATIVE_COPY_WORDS = 96
/**
 * A small write that lengthens its file makes the next sync write the inode too. So the file is extended with zeros
 * ahead of such writes.
 */
const SMALL_WRITE_BYTES = 32 * 1024
const ZERO_AHEAD_BYTES = 256 * 1024
/** With this much unwritten, the actor writes it, so that a large transaction seldom stops for a full ring. */
const WRITE_BEHIND_BYTES = 512 * 1024
const ZEROS = Buffer.alloc(ZERO_AHEAD_BYTES)
const threadDraft = new LogRecord()

/** The zeros only save time, so a disk that has no room for them still takes the records that fit. */
function zeroAhead(file: File, position: number, length: number): void {
  try {
    file.write(ZEROS, 0, length, position)
  } catch (error) {
    if (!(error instanceof NoRoomError)) throw error
    // What little room there is may be needed by a checkpoint.
    file.truncate(position)
  }
}

/** The write-ahead log, as one thread appends to it, writes it and syncs it. `log-layout.ts` has the invariants. */
export class Log {
  readonly files: LogFiles
  readonly region: Region
  readonly recoveryLimit: RecoveryLimit
  readonly feeds: FeedSignals
  readonly marks: LogMarks
  /** Where this thread builds the record that it appends next. No step leaves anything in it for the next. */
  readonly draft = threadDraft
  private readonly thread: Thread
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly mutexes: Mutexes
  private extent: Extent = { first: 0, end: 0 }

  constructor(region: Region, thread: Thread, directory: Directory, fileBytes: number) {
    this.region = region
    this.thread = thread
    this.words = region.words
    this.doubles = region.doubles
    this.mutexes = new Mutexes(region.words, thread, Counter.LogRegion)
    this.files = new LogFiles(directory, fileBytes, region.doubles)
    this.feeds = new FeedSignals(region.words, thread)
    this.marks = new LogMarks(region, thread)
    this.recoveryLimit = new RecoveryLimit(region.doubles, thread)
    thread.onNewEpoch.push(() => {
      this.files.close()
      this.extent = { first: 0, end: 0 }
    })
  }

  get end(): number {
    return this.doubles[LogWord.End >> 1]
  }

  get written(): number {
    return this.doubles[LogWord.Written >> 1]
  }

  get durable(): number {
    return this.doubles[LogWord.Durable >> 1]
  }

  get isCopy(): boolean {
    return this.words[LogWord.IsCopy] === 1
  }

  set isCopy(isCopy: boolean) {
    this.words[LogWord.IsCopy] = Number(isCopy)
  }

  get start(): number {
    return this.doubles[LogWord.Start >> 1]
  }

  /**
   * Appends the draft and returns its position. `chainWord`, unless 0, is the double of this region that holds the
   * last position of the writer's chain: it moves together with the end of the log.
   */
  append(chainWord = 0): number {
    const { words, view } = this.draft
    const length = words[0]
    const doubles = this.doubles
    const lsn = this.reserve(length)
    view.setFloat64(RecordField.Previous, chainWord === 0 ? 0 : doubles[chainWord >> 1], true)
    words[RecordField.DurableLag >> 2] = (lsn - doubles[LogWord.Durable >> 1]) / LogLimit.Alignment
    words[RecordField.Checksum >> 2] = recordChecksum(words, 0, length, lsn)
    if (chainWord !== 0) doubles[chainWord >> 1] = lsn
    if (
      view.getUint8(RecordField.Type) === RecordType.Commit &&
      !(view.getUint8(RecordField.Flags) & CommitFlag.OnlyExpiry)
    )
      doubles[LogWord.CommitsEnd >> 1] = lsn + length
    this.publish(words, 0, length, lsn)
    if (lsn - this.written > WRITE_BEHIND_BYTES) this.thread.ring(Slot.Commits, Bell.WriteLog)
    return (this.draft.lsn = lsn)
  }

  /** A step, before an async caller appends much. It waits for the actor's write, where `append` would block on it. */
  awaitRoom(): void {
    const hasRoom = (): boolean => this.end - this.written < LogRing.MaxUnwritten / 2
    if (this.thread.doesOwnIo || hasRoom()) return
    this.thread.ring(Slot.Commits, Bell.WriteLog)
    const wait = new Wait(hasRoom, Topic.Log)
    wait.deadlineMs = nowMs() + Polls.WriteBehindMs
    wait.onReady = () => void (hasRoom() || this.write(this.end))
    throw wait
  }

  /** Appends, byte for byte, a record that another site wrote at this position. */
  appendCopy(record: LogRecord): void {
    this.publish(record.words, record.at >> 2, record.length, this.reserve(record.length))
  }

  /** The end, at a moment when no append is half done. */
  stableEnd(): number {
    this.mutexes.lock(LogWord.AppendMutex)
    const { end } = this
    this.mutexes.unlock(LogWord.AppendMutex)
    return end
  }

  /** Hands the log up to `lsn` to the operating system, and with it whatever else has been appended. */
  write(lsn: number): void {
    if (this.written >= lsn) return
    this.mutexes.lock(LogWord.WriteMutex)
    try {
      if (this.written < lsn) this.writeUnguarded()
    } finally {
      this.mutexes.unlock(LogWord.WriteMutex)
    }
  }

  /**
   * `write` for the engine's own work, such as recovery's undo and the purge. On a full disk it returns the error and
   * leaves those records in the ring, so that callers can still read. A commit that cannot be written is fatal.
   */
  writeIfRoom(): NoRoomError | undefined {
    if (this.written >= this.end) return undefined
    this.mutexes.lock(LogWord.WriteMutex)
    try {
      const { end } = this
      fence()
      while (this.written < end) this.writeRun(this.written, end)
      return undefined
    } catch (error) {
      if (error instanceof NoRoomError && this.doubles[LogWord.CommitsEnd >> 1] <= this.written) return error
      throw this.thread.fail(error)
    } finally {
      this.mutexes.unlock(LogWord.WriteMutex)
    }
  }

  /** For the holder of the write mutex, and for the supervisor when no other thread is inside the engine. */
  writeUnguarded(): void {
    const { end } = this
    fence()
    try {
      while (this.written < end) this.writeRun(this.written, end)
    } catch (error) {
      throw this.thread.fail(error)
    }
  }

  /** A step that ends once the log is durable up to `lsn`. One sync serves all who wait. */
  makeDurable(lsn: number): void {
    const wait = this.syncOrWait(lsn)
    if (wait) throw wait
  }

  /** The same, but it returns what it must wait for: every async commit has to, and a throw costs microseconds. */
  syncOrWait(lsn: number): Wait | undefined {
    if (this.durable >= lsn) return undefined
    if (!this.thread.doesOwnIo || this.thread.isShared) {
      this.thread.ring(Slot.Commits, Bell.SyncLog)
      return new Wait(() => this.durable >= lsn, Topic.Log)
    }
    if (!this.mutexes.tryLock(LogWord.SyncMutex)) return this.waitForSyncer(lsn)
    try {
      if (this.durable < lsn) this.sync()
    } finally {
      this.mutexes.unlock(LogWord.SyncMutex)
    }
    this.thread.broadcast(Topic.Log)
    return undefined
  }

  /**
   * A step: false if the log is durable up to `lsn`. Otherwise it writes the log and keeps the sync mutex, and the
   * caller must go on with `syncInBackground` and `endSync`. A restart in between frees the mutex.
   */
  beginSync(lsn: number): boolean {
    if (this.durable >= lsn) return false
    // Whoever holds the write mutex may be waiting for a slow disk.
    const isWriting = (): boolean => this.mutexes.owner(LogWord.WriteMutex) !== 0
    if (!this.mutexes.tryLock(LogWord.WriteMutex)) {
      const wait = new Wait(() => !isWriting(), Topic.Log)
      wait.deadlineMs = nowMs() + Polls.UnannouncedMs
      throw wait
    }
    try {
      this.writeUnguarded()
    } finally {
      this.mutexes.unlock(LogWord.WriteMutex)
    }
    if (!this.mutexes.tryLockAcrossSteps(LogWord.SyncMutex)) throw this.waitForSyncer(lsn)
    return true
  }

  /** Resolves to the position up to which it has synced. */
  async syncInBackground(): Promise<number> {
    const { written } = this
    try {
      let first = 0
      for (let from = this.durable; from < written;) {
        ;({ first, end: from } = this.files.extentOf(from))
        this.refuseAfterFailure()
        await this.files.file(first).syncInBackground()
      }
      if (first > this.doubles[LogWord.LinkedFile >> 1]) {
        await this.files.directory.syncInBackground()
        this.doubles[LogWord.LinkedFile >> 1] = first
      }
    } catch (error) {
      throw this.thread.fail(error)
    }
    return written
  }

  /** A step. */
  endSync(written: number): void {
    if (written > this.durable) this.noteSynced(written)
    this.mutexes.unlock(LogWord.SyncMutex)
    this.thread.broadcast(Topic.Log)
  }

  /** Removes the files that hold nothing at or after `lsn`, but never the one with the last record before it. */
  removeBefore(lsn: number): void {
    const firsts = this.files.list()
    for (let index = 0; firsts[index + 1] < lsn; index++) {
      this.doubles[LogWord.Start >> 1] = firsts[index + 1]
      this.files.remove(firsts[index])
    }
  }

  /** Returns holding the append mutex, with room in the ring. */
  private reserve(length: number): number {
    for (;;) {
      this.mutexes.lock(LogWord.AppendMutex)
      const lsn = this.end
      if (lsn + length - this.written <= LogRing.MaxUnwritten) return lsn
      this.mutexes.unlock(LogWord.AppendMutex)
      this.write(lsn)
    }
  }

  private publish(source: Int32Array, start: number, length: number, lsn: number): void {
    const ring = this.words
    // The low bits survive the conversion to 32 bits, however large the position is.
    const first = ((lsn | 0) >> 2) & RING_WORD_MASK
    const count = length >> 2
    if (count >= NATIVE_COPY_WORDS && first + count <= RING_WORD_MASK) {
      ring.set(source.subarray(start, start + count), LogWord.Ring + first)
    } else {
      for (let word = 0; word < count; word++)
        ring[LogWord.Ring + ((first + word) & RING_WORD_MASK)] = source[start + word]
    }
    if ((source[start + (RecordField.Type >> 2)] & 0xff) !== +RecordType.Commit) this.doubles[LogWord.Changes >> 1]++
    fence()
    this.doubles[LogWord.End >> 1] = lsn + length
    this.mutexes.unlock(LogWord.AppendMutex)
  }

  /** Writes as much as lies in one piece, both in the ring and in a file. */
  private writeRun(from: number, end: number): void {
    if (from >= this.extent.end || from < this.extent.first) this.extent = this.files.extentOf(from)
    const extent = this.extent
    const file = from === extent.first ? this.files.create(from) : this.files.file(extent.first)
    const ringOffset = from & (LogRing.Bytes - 1)
    const length = Math.min(end - from, extent.end - from, LogRing.Bytes - ringOffset)
    const position = LogFileField.Records + from - extent.first
    file.write(this.region.bytes, LogWord.Ring * 4 + ringOffset, length, position)
    const written = from + length
    if (length < SMALL_WRITE_BYTES && written > this.doubles[LogWord.Zeroed >> 1]) {
      const zeros = Math.min(ZERO_AHEAD_BYTES, extent.end - written)
      zeroAhead(file, position + length, zeros)
      this.doubles[LogWord.Zeroed >> 1] = written + zeros
    }
    this.thread.counters[Counter.LogBytesWritten] += length
    this.doubles[LogWord.Written >> 1] = written
    if (written === extent.end) this.thread.ring(Slot.Transactions, Bell.Maintain)
  }

  private waitForSyncer(lsn: number): Wait {
    return new Wait(() => this.mutexes.owner(LogWord.SyncMutex) === 0 || this.durable >= lsn, Topic.Log)
  }

  /** After a failed sync the system may have dropped the pages, and would report success for a second sync. */
  private refuseAfterFailure(): void {
    if (this.thread.state < 0) throw this.thread.failure()
  }

  private sync(): void {
    this.refuseAfterFailure()
    this.write(this.end)
    const { written } = this
    try {
      let first = 0
      for (let from = this.durable; from < written;) {
        ;({ first, end: from } = this.files.extentOf(from))
        this.files.file(first).sync()
      }
      if (first > this.doubles[LogWord.LinkedFile >> 1]) {
        this.files.directory.sync()
        this.doubles[LogWord.LinkedFile >> 1] = first
      }
    } catch (error) {
      throw this.thread.fail(error)
    }
    this.noteSynced(written)
  }

  private noteSynced(written: number): void {
    this.thread.counters[Counter.LogSyncs]++
    this.doubles[LogWord.Durable >> 1] = written
  }
}
