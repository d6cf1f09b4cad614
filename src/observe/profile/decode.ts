import { types } from 'node:util'
import { cached, groupBy, sumOf, worstOf } from '../../common/lists.js'
import { decodeBound, type LockDescriber, type NamedObject } from '../../regions/lock/lock-describer.js'
import { RangeKind, Status } from '../../regions/lock/lock-layout.js'
import type { LockModes } from '../../regions/lock/lock-modes.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { Stall } from '../../runtime/memory/observer.js'
import { ClaimRecord, Untraced, WaitFlag, WaitRecord, type Notice } from '../recorder/recorder-layout.js'
import { DEADLOCK_HEADER_WORDS, type RawRecording } from '../recorder/recording-control.js'
import type { ShelfCopy } from '../recorder/shelf.js'
import { countsByName, type TalliedRow } from '../recorder/tally.js'
import type { LockedObject, LongSnapshot, ProfileKey, WaitOutcome } from '../../api/types/profile.js'
import { siteLabel } from './labels.js'
import { readEach, readJson, type Reader } from './record-reader.js'
import {
  NO_STACK,
  NO_TRANSACTION,
  siteOf,
  type Claim,
  type RangeLock,
  type RecordedConflict,
  type RecordedDeadlock,
  type RecordedWait,
  type Recording,
  type Stack,
} from './recording.js'
import { decodeStacks } from './stacks.js'
import { decodeStretches } from './stretches.js'

const OUTCOMES: Partial<Record<Status, WaitOutcome>> = {
  [Status.Held]: 'granted',
  [Status.Waiting]: 'waiting',
  [Status.Deadlocked]: 'deadlock',
  [Status.SiblingsDeadlocked]: 'deadlock',
  [Status.SelfDeadlocked]: 'deadlock',
  [Status.LockTimedOut]: 'timeout',
  [Status.TxnTimedOut]: 'timeout',
}

const MAX_SNAPSHOTS = 100

const REGIONS = [
  ['lock', Counter.LockRegion],
  ['txn', Counter.TxnRegion],
  ['buffer', Counter.BufferRegion],
  ['log', Counter.LogRegion],
  ['replication', Counter.ReplicationRegion],
] as const

/** A wait, with its keys as they are stored. */
interface DecodedWait extends RecordedWait {
  upgrade: boolean
  space: number
  wanted: string | undefined
  /** Whether the lock in its way is on this key. */
  covers(key: string): boolean
}

/** What puts a lock's bytes and mode into the caller's terms. */
export interface LockTerms {
  describer: Pick<LockDescriber, 'decode'>
  modes: LockModes
}

function jsonOf(key: unknown): ProfileKey {
  if (Array.isArray(key)) return key.map(jsonOf)
  if (types.isUint8Array(key)) return { hex: Buffer.from(key).toString('hex') }
  if (types.isDate(key)) return { date: key.toJSON() }
  if (typeof key === 'bigint') return { bigint: String(key) }
  return typeof key === 'number' && !Number.isFinite(key) ? { number: String(key) } : (key as ProfileKey)
}

export class WaitDecoder {
  readonly #terms: LockTerms
  readonly #stacks: Array<Stack | undefined>
  readonly #transactions = new Map<number, string>([[Untraced.LoneWrite, NO_TRANSACTION]])
  readonly #objects = new Map<string, LockedObject>()
  readonly #ranges = new Map<string, RangeLock>()

  constructor(terms: LockTerms, stacks: ShelfCopy, tally: TalliedRow[] = []) {
    this.#terms = terms
    this.#stacks = decodeStacks(stacks)
    for (const { row, name, stack } of tally) {
      const line = siteOf(this.stackOf(stack), 0)
      this.#transactions.set(row, line === undefined ? name : `${name && `${name}@`}${siteLabel(line)}`)
    }
  }

  stackOf = (number: number): Stack => this.#stacks[number - 1] ?? NO_STACK

  transactionOf = (row: number): string | undefined => this.#transactions.get(row)

  conflictOf({ row, stack, fileId, key }: Notice & { kind: 'conflict' }): RecordedConflict {
    return { transaction: this.transactionOf(row)!, object: this.#key(fileId, key), stack: this.stackOf(stack) }
  }

  waits(shelf: ShelfCopy): RecordedWait[] {
    return readEach(shelf, (reader) => this.#wait(reader)).filter((wait) => wait !== undefined)
  }

  deadlocks(shelf: ShelfCopy): RecordedDeadlock[] {
    const read = (reader: Reader): RecordedDeadlock => {
      const length = reader.words[reader.at]
      reader.at += DEADLOCK_HEADER_WORDS
      const waits = Array.from({ length }, () => this.#wait(reader))
      const cycle = waits.map((wait, index) => {
        const { object, waiter, holders, queued } = wait
        const upgrade = wait.upgrade || writesWhatItRead(wait, waits.at(index - 1)!)
        const scanned = wait.range !== undefined && holders[0]?.mode === 'read'
        return { object, waiter, upgrade, scanned, holder: holders.at(0) ?? queued.at(0), queued: holders.length === 0 }
      })
      return { atMs: waits[0].startMs, victim: waits[0].waiter.locker, cycle }
    }
    return readEach(shelf, read).filter((deadlock) => deadlock !== undefined)
  }

  #wait(reader: Reader): DecodedWait {
    const { words, doubles, at: record } = reader
    const space = words[record + WaitRecord.Space]
    reader.at += WaitRecord.Size
    const name = reader.text('latin1')
    const [low = '', high] = space < 0 ? [reader.text('latin1'), reader.text('latin1')] : []
    const range = space < 0 ? this.#range(words, record, low, high) : undefined
    const waiter = this.#claim(reader, space)
    if (waiter.stack === NO_STACK) waiter.stack = this.stackOf(words[record + WaitRecord.Stack])
    const claims = (length: number): Claim[] => Array.from({ length }, () => this.#claim(reader, space))
    return {
      object: name === undefined ? range!.object : this.#key(Math.abs(space), name),
      range,
      waiter,
      holders: claims(words[record + WaitRecord.Holders]),
      queued: claims(words[record + WaitRecord.Queued]),
      startMs: doubles[(record + WaitRecord.StartMs) >> 1],
      endMs: doubles[(record + WaitRecord.EndMs) >> 1],
      outcome: OUTCOMES[words[record + WaitRecord.Status] as Status] ?? 'cancelled',
      upgrade: (words[record + WaitRecord.Flags] & WaitFlag.Upgrade) !== 0,
      followsHolder: (words[record + WaitRecord.Flags] & WaitFlag.FollowsHolder) !== 0,
      isSelfDeadlock: words[record + WaitRecord.Status] === Status.SelfDeadlocked,
      space: Math.abs(space),
      wanted: name,
      covers: (key) => (space < 0 ? key >= low && (high === undefined || key < high) : key === name),
    }
  }

  #decode(space: number, name: string): NamedObject {
    return this.#terms.describer.decode(space, Buffer.from(name, 'latin1'))
  }

  #key(space: number, name: string): LockedObject {
    return cached(this.#objects, `${space} ${name}`, () => {
      const { database, key } = this.#decode(space, name)
      return { database, key: jsonOf(key) }
    })
  }

  #range(words: Int32Array, record: number, low: string, high: string | undefined): RangeLock {
    const space = -words[record + WaitRecord.Space]
    const kind: RangeKind = words[record + WaitRecord.RangeKind]
    const describe = (): LockedObject => ({
      database: this.#decode(space, low).database,
      key:
        kind === RangeKind.Scanned || high !== undefined
          ? { from: this.#bound(space, low), to: this.#bound(space, high) }
          : null,
    })
    return cached(this.#ranges, `${space} ${words[record + WaitRecord.RangeSerial]}`, () => {
      if (kind === RangeKind.WriteIntent) return { object: this.#key(space, low) }
      return { object: cached(this.#objects, JSON.stringify([space, kind === RangeKind.Scanned, low, high]), describe) }
    })
  }

  #bound(space: number, bytes: string | undefined): ProfileKey | undefined {
    if (!bytes) return undefined
    return jsonOf(decodeBound(Buffer.from(bytes, 'latin1'), (name) => this.#terms.describer.decode(space, name).key))
  }

  #claim(reader: Reader, space: number): Claim {
    const { words, doubles, at: claim } = reader
    reader.at += ClaimRecord.Size
    const name = reader.text('utf8')
    return {
      locker: doubles[(claim + ClaimRecord.Locker) >> 1],
      rootId: doubles[(claim + ClaimRecord.RootId) >> 1],
      name,
      transaction: name ?? this.transactionOf(words[claim + ClaimRecord.Row]),
      isTraced: words[claim + ClaimRecord.Row] !== Untraced.Unknown,
      threadId: words[claim + ClaimRecord.ThreadId],
      pid: words[claim + ClaimRecord.Pid] || undefined,
      mode: this.#terms.modes.nameOf(space, words[claim + ClaimRecord.Mode]),
      stack: this.stackOf(words[claim + ClaimRecord.Stack]),
    }
  }
}

/** `before` is the wait of the cycle that this one's transaction stands in the way of. */
const writesWhatItRead = ({ waiter, space, wanted }: DecodedWait, before: DecodedWait): boolean =>
  waiter.mode === 'write' &&
  wanted !== undefined &&
  before.holders[0]?.mode === 'read' &&
  before.space === space &&
  before.covers(wanted)

/** Each was noted several times as it grew. */
function snapshotsOf(notices: Notice[], decoder: WaitDecoder, logFileBytes: number): LongSnapshot[] {
  const noted = notices.filter((notice) => notice.kind === 'snapshot')
  const snapshots = [...groupBy(noted, ({ id, threadId }) => `${id} ${threadId}`).values()].map((own) => {
    const [{ id, name, row, threadId, logBytes }] = worstOf(own, (notice) => notice.logBytes, 1)
    const [{ ageMs }] = worstOf(own, (notice) => notice.ageMs, 1)
    const transaction = name ?? decoder.transactionOf(row)
    return { locker: id, name, transaction, threadId, ageMs, logBytes, logFiles: Math.floor(logBytes / logFileBytes) }
  })
  return worstOf(snapshots, (snapshot) => snapshot.logBytes, MAX_SNAPSHOTS)
}

export function decode(raw: RawRecording, terms: LockTerms, cacheBytes: number, logFileBytes: number): Recording {
  const { counters, stalls } = raw
  const decoder = new WaitDecoder(terms, raw.stacks, raw.tally)
  const notices = readJson<Notice>(raw.notices).filter((notice) => notice !== undefined)
  const timeOf = (stall: Stall) => ({ waits: stalls.counts[stall], waitMs: stalls.totalsMs[stall] })
  const regions = REGIONS.map(([region, counter]) => {
    const { waitMs } = timeOf(Stall.FirstMutex + counter / 2)
    return { region, wait: counters[counter], nowait: counters[counter + 1], waitMs }
  })
  const seriesOf = (stall: Stall) => stalls.series[stall].map((ms) => Math.round(ms * 1000) / 1000)
  const misses = counters[Counter.PageMisses]
  return {
    startedAt: new Date(raw.startedAt).toISOString(),
    durationMs: raw.durationMs,
    stacks: raw.withStacks,
    dropped: stalls.dropped,
    deadlockCount: counters[Counter.Deadlocks] - counters[Counter.TxnTimeouts],
    regions: regions.filter(({ region, wait, nowait }) => region !== 'replication' || wait + nowait > 0),
    causes: {
      lock: timeOf(Stall.Lock),
      mutex: { waits: sumOf(regions, ({ wait }) => wait), waitMs: sumOf(regions, ({ waitMs }) => waitMs) },
      logSync: timeOf(Stall.LogSync),
      pageRead: timeOf(Stall.PageRead),
    },
    cache: {
      sizeBytes: cacheBytes,
      requests: counters[Counter.PageHits] + misses,
      misses,
      evictions: counters[Counter.Evictions],
    },
    overTime: {
      stepMs: stalls.stepMs,
      lock: seriesOf(Stall.Lock),
      mutex: seriesOf(Stall.FirstMutex),
      logSync: seriesOf(Stall.LogSync),
      pageRead: seriesOf(Stall.PageRead),
    },
    commits: counters[Counter.Commits],
    logSyncs: counters[Counter.LogSyncs],
    transactions: countsByName(raw.tally, ({ row }) => decoder.transactionOf(row)!),
    snapshots: snapshotsOf(notices, decoder, logFileBytes),
    conflicts: notices.filter((notice) => notice.kind === 'conflict').map((notice) => decoder.conflictOf(notice)),
    awaited: new Map(
      notices.filter((notice) => notice.kind === 'awaited').map(({ rootId, lockers }) => [rootId, lockers]),
    ),
    stretches: decodeStretches(raw.stretches, decoder.stackOf),
    waits: decoder.waits(raw.waits),
    deadlocks: decoder.deadlocks(raw.deadlocks),
  }
}
