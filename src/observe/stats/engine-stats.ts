import { databaseNameOf } from '../../storage/records/descriptor.js'
import { BufferLayout, FileCounter, Frame, FrameState, Slab } from '../../regions/buffer/buffer-layout.js'
import { encodePosition } from '../../common/position.js'
import type { Engine } from '../../engine/engine.js'
import { LOG_REGION_WORDS } from '../../regions/log/log-layout.js'
import { Counter, Slot } from '../../runtime/memory/control-layout.js'
import { Counters } from '../../runtime/memory/counters.js'
import { TxnState } from '../../regions/txn/txn-layout.js'
import type {
  ActiveTransaction,
  ActorStat,
  BufferCounts,
  BufferStat,
  LockStat,
  LogStat,
  Lsn,
  RegionStat,
  TxnStat,
} from '../../api/types/index.js'
import { nowMs } from '../../runtime/clock.js'
import { countsByName } from '../recorder/tally.js'
import { listLocks } from './lock-listing.js'

const ACTORS = [
  ['buffer', Slot.Buffers],
  ['lock', Slot.Locks],
  ['transaction', Slot.Transactions],
  ['replication', Slot.Replication],
] as const

/** The timeouts are each handle's own. */
export type Timeouts = Pick<LockStat, 'lockTimeoutMs' | 'txnTimeoutMs'>

/** What `printStat` adds for transactions with `all`. */
export interface TxnDetails {
  endOfLog: Lsn
  retainedBy: LogStat['retainedBy']
  /** Only the root of a transaction tree has log records. */
  transactions: Array<{
    id: number
    locks: number
    writeLocks: number
    ageMs: number
    firstRecord?: Lsn
    lastRecord?: Lsn
  }>
}

/** Reads the statistics from shared memory. Each method is a step, and sends no message. */
export class EngineStats {
  readonly counters: Counters
  readonly #engine: Engine

  constructor(engine: Engine) {
    this.#engine = engine
    this.counters = new Counters(engine.thread)
  }

  /** Files count from 1, as if all had the present size. */
  lsnOf(position: number): Lsn {
    const { logFileSize } = this.#engine.settings
    return { file: Math.floor(position / logFileSize) + 1, offset: position % logFileSize }
  }

  region(waitCounter: Counter, regionSize: number, clear: boolean): RegionStat {
    const { counters } = this
    return {
      regionSize,
      regionWait: counters.read(waitCounter, clear),
      regionNowait: counters.read(waitCounter + 1, clear),
    }
  }

  txn(clear: boolean): TxnStat {
    const { settings, transactions, recorder } = this.#engine
    const { table } = transactions
    const { lsn, timeMs } = table.lastCheckpoint
    const read = (counter: Counter): number => this.counters.read(counter, clear)
    return this.counters.exclusively(() => {
      table.mutexes.uncounted(() => table.lock())
      const activity = table.activity(clear)
      const open = table.slots().map((slot) => this.#transaction(slot))
      table.unlock()
      return {
        lastCheckpoint: timeMs === 0 ? { file: 0, offset: 0 } : this.lsnOf(lsn),
        checkpointTime: timeMs === 0 ? undefined : new Date(timeMs),
        lastTxnId: table.lastTxnId,
        maxTransactions: settings.maxTransactions,
        ...activity,
        begins: read(Counter.Begins),
        aborts: read(Counter.Aborts),
        commits: read(Counter.Commits),
        restores: read(Counter.Restores),
        admissionWaits: read(Counter.AdmissionWaits),
        expirations: read(Counter.ExpiredRecords),
        sequenceBlocks: read(Counter.SequenceBlocks),
        sessions: this.#sessions(),
        sessionCalls: read(Counter.SessionCalls),
        byName: countsByName(recorder.tracer.standingTally.rows(clear)).map(({ writes, lostMs, ...counts }) => counts),
        transactions: open.sort((a, b) => a.id - b.id),
        ...this.region(Counter.TxnRegion, table.sizeBytes, clear),
      }
    })
  }

  txnDetails(): TxnDetails {
    const { locks, log, transactions } = this.#engine
    const { table } = transactions
    const lockers = new Map(listLocks(this.#engine).lockers.map((locker) => [locker.id, locker]))
    table.mutexes.uncounted(() => table.lock())
    const open = table.slots().map((slot) => {
      const id = locks.table.lockers.idOf(slot)
      const writer = table.writerOf(slot)
      const last = writer && table.writers.lastOf(writer)
      const records = last !== 0 && {
        firstRecord: this.lsnOf(table.writers.firstOf(writer)),
        lastRecord: this.lsnOf(last),
      }
      return {
        id,
        locks: lockers.get(id)?.locks ?? 0,
        writeLocks: lockers.get(id)?.writeLocks ?? 0,
        ageMs: this.#ageMsOf(slot),
        ...records,
      }
    })
    table.unlock()
    return {
      endOfLog: this.lsnOf(log.end),
      retainedBy: this.#retainer(),
      transactions: open.sort((a, b) => a.id - b.id),
    }
  }

  lock(clear: boolean, { lockTimeoutMs, txnTimeoutMs }: Timeouts): LockStat {
    const { settings, locks } = this.#engine
    const { table } = locks
    const read = (counter: Counter): number => this.counters.read(counter, clear)
    return this.counters.exclusively(() => {
      const gauges = [table.locks, table.lockers.gauge, table.objects]
      const [held, lockers, objects] = table.mutexes.uncounted(() => gauges.map((gauge) => gauge.read(clear)))
      return {
        lastLockerId: table.lockers.lastPlainId,
        maxLockerId: Number.MAX_SAFE_INTEGER,
        modes: table.modes.count,
        maxLocks: settings.maxLocks,
        maxLockers: settings.maxLockers,
        maxObjects: settings.maxLockObjects,
        locks: held.count,
        peakLocks: held.peak,
        lockers: lockers.count,
        peakLockers: lockers.peak,
        objects: objects.count,
        peakObjects: objects.peak,
        requests: read(Counter.LockRequests),
        releases: read(Counter.LockReleases),
        noWaits: read(Counter.LockNoWaits),
        conflicts: read(Counter.LockConflicts),
        deadlocks: read(Counter.Deadlocks),
        lockTimeoutMs,
        lockTimeouts: read(Counter.LockTimeouts),
        txnTimeoutMs,
        txnTimeouts: read(Counter.TxnTimeouts),
        passedEarly: read(Counter.LocksPassed),
        ...this.region(Counter.LockRegion, table.arena.regionBytes, clear),
      }
    })
  }

  buffer(clear: boolean): BufferStat {
    const { frames, files } = this.#engine.pool
    const { words } = frames.region
    const cacheSize = frames.slabLimit * Slab.Bytes
    const dirtyPages = frames.select((frame) => words[frame + Frame.State] === FrameState.Dirty).length
    return this.counters.exclusively(() => {
      const databases = files.ids().flatMap((fileId) => {
        const name = databaseNameOf(files, fileId)
        return name === undefined
          ? []
          : [[name, bufferCounts((_, counter) => files.count(fileId, counter, clear))] as const]
      })
      return {
        cacheSize,
        ...bufferCounts((counter) => this.counters.read(counter, clear)),
        dirtyPages,
        evictions: this.counters.read(Counter.Evictions, clear),
        databases: Object.fromEntries(databases),
        ...this.region(Counter.BufferRegion, cacheSize + new BufferLayout(frames.slabLimit).tableBytes, clear),
      }
    })
  }

  log(clear: boolean): LogStat {
    const { log, transactions } = this.#engine
    const { durable } = log
    const retainedBy = this.#retainer()
    const consumers = this.#engine.retention.consumers().map(({ name, place }) => ({
      name,
      position: encodePosition(place),
      lagBytes: log.end - place,
      isTooOld: place < log.start,
    }))
    const files = log.files.list().length
    return this.counters.exclusively(() => ({
      current: this.lsnOf(log.end),
      durable: this.lsnOf(durable),
      bytesWritten: this.counters.read(Counter.LogBytesWritten, clear),
      syncs: this.counters.read(Counter.LogSyncs, clear),
      files,
      recoveryBytes: log.end - transactions.table.lastCheckpoint.lsn,
      writerDelays: this.counters.read(Counter.WriterDelays, clear),
      archiveLagBytes: this.#engine.retention.archiveLagBytes,
      archiveFailures: this.counters.read(Counter.ArchiveFailures, clear),
      archiveGaps: this.counters.read(Counter.ArchiveGaps, clear),
      consumers,
      retainedBy,
      ...this.region(Counter.LogRegion, LOG_REGION_WORDS * 4, clear),
    }))
  }

  /** The replication actor is listed once it has started. */
  actors(): ActorStat[] {
    const { thread } = this.#engine
    const restarts = this.counters.total(Counter.Restarts)
    const messagesOf = (slot: Slot): number => this.counters.ofThread(slot, Counter.Messages)
    return ACTORS.filter(([, slot]) => thread.nodeThreadId(slot) !== 0).map(([actor, slot]) => ({
      actor,
      threadId: thread.nodeThreadId(slot),
      messages: messagesOf(slot) + (slot === Slot.Transactions ? messagesOf(Slot.Commits) : 0),
      restarts,
    }))
  }

  #transaction(slot: number): ActiveTransaction {
    const { locks, thread, transactions } = this.#engine
    const { lockers } = locks.table
    const { table } = transactions
    const isPrepared = table.stateOf(slot) === TxnState.Prepared
    const parent = lockers.parentOf(slot)
    const name = lockers.nameOf(slot)
    return {
      id: lockers.idOf(slot),
      parentId: parent === 0 ? 0 : lockers.idOf(parent),
      // One that recovery has restored began before it got its slot, at its first change or earlier.
      lsn: this.lsnOf(Math.min(table.writers.firstOf(table.writerOf(slot)) || Infinity, table.beginLsnOf(slot))),
      status: isPrepared ? 'prepared' : 'running',
      ...(isPrepared && { xid: table.xidOf(slot) }),
      ...(name !== undefined && { name }),
      ...(lockers.processOf(slot) && { pid: lockers.processOf(slot) }),
      threadId: thread.nodeThreadId(lockers.creatorOf(slot) || Slot.Transactions),
      ageMs: this.#ageMsOf(slot),
    }
  }

  /** In this order, a session that comes and goes meanwhile cannot make the count negative. */
  #sessions(): number {
    const ended = this.counters.total(Counter.SessionsEnded)
    return this.counters.total(Counter.SessionsBegun) - ended
  }

  #ageMsOf(slot: number): number {
    const { slots } = this.#engine.recorder
    const atMs = nowMs()
    slots.noteSeen(slot, atMs)
    return Math.round(slots.ageMsOf(slot, atMs))
  }

  #retainer(): LogStat['retainedBy'] {
    const { retention, thread, transactions } = this.#engine
    const [{ reason, position, slot: writer, threadSlot, name: consumer }] = retention.holders()
    const slot = reason === 'snapshot' ? transactions.table.ownerOfPin(threadSlot!) || undefined : writer
    const lsn = this.lsnOf(position)
    if (threadSlot !== undefined && !slot) return { reason, lsn, threadId: thread.nodeThreadId(threadSlot) }
    if (consumer !== undefined) return { reason, lsn, name: consumer }
    if (slot === undefined) return { reason, lsn }
    const { id, name, threadId } = this.#transaction(slot)
    return { reason, lsn, id, name, threadId }
  }
}

function bufferCounts(read: (ofAll: Counter, ofFile: FileCounter) => number): BufferCounts {
  const hits = read(Counter.PageHits, FileCounter.Hits)
  const misses = read(Counter.PageMisses, FileCounter.Misses)
  return {
    requests: hits + misses,
    hits,
    misses,
    pagesRead: read(Counter.PagesRead, FileCounter.Reads),
    pagesWritten: read(Counter.PagesWritten, FileCounter.Writes),
    flushes: read(Counter.PageFlushes, FileCounter.Flushes),
  }
}
