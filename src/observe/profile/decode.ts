import { types } from 'node:util'
import { cached, sumOf } from '../../common/lists.js'
import type { LockDescriber, NamedObject } from '../../regions/lock/lock-describer.js'
import { RangeKind, Status } from '../../regions/lock/lock-layout.js'
import type { LockModes } from '../../regions/lock/lock-modes.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { Stall } from '../../runtime/memory/observer.js'
import type { PlacedFrame } from '../recorder/call-sites.js'
import { ClaimRecord, NO_BYTES, WaitRecord, wordAfterBytes } from '../recorder/recorder-layout.js'
import { DEADLOCK_HEADER_WORDS, type RawRecording } from '../recorder/recording-control.js'
import type { ShelfCopy } from '../recorder/shelf.js'
import type { Frame, LockedObject, ProfileKey, WaitOutcome } from '../../api/types/profile.js'
import type { Claim, RangeLock, RecordedDeadlock, RecordedWait, Recording } from './recording.js'
import { SourceMaps } from './source-maps.js'

const OUTCOMES: Partial<Record<Status, WaitOutcome>> = {
  [Status.Held]: 'granted',
  [Status.Waiting]: 'waiting',
  [Status.Deadlocked]: 'deadlock',
  [Status.SiblingsDeadlocked]: 'deadlock',
  [Status.SelfDeadlocked]: 'deadlock',
  [Status.LockTimedOut]: 'timeout',
  [Status.TxnTimedOut]: 'timeout',
}

const REGIONS = [
  ['lock', Counter.LockRegion],
  ['txn', Counter.TxnRegion],
  ['buffer', Counter.BufferRegion],
  ['log', Counter.LogRegion],
  ['replication', Counter.ReplicationRegion],
] as const

const NO_STACK: Frame[] = []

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

/** Reads records one field after another. */
class Reader {
  readonly words: Int32Array
  readonly doubles: Float64Array
  readonly #bytes: Buffer
  at = 0

  constructor(words: Int32Array) {
    this.words = words
    this.doubles = new Float64Array(words.buffer, words.byteOffset, words.length >> 1)
    this.#bytes = Buffer.from(words.buffer, words.byteOffset, words.byteLength)
  }

  text(encoding: 'utf8' | 'latin1'): string | undefined {
    const [start, length] = [(this.at + 1) * 4, this.words[this.at]]
    this.at = wordAfterBytes(this.at, length)
    return length === NO_BYTES ? undefined : this.#bytes.toString(encoding, start, start + length)
  }
}

function readEach<T>({ words, starts }: ShelfCopy, read: (reader: Reader) => T): Array<T | undefined> {
  const reader = new Reader(words)
  return starts.map((start) => ((reader.at = start) < 0 ? undefined : read(reader)))
}

export class WaitDecoder {
  readonly #terms: LockTerms
  readonly #stacks: Array<Frame[] | undefined>
  readonly #objects = new Map<string, LockedObject>()
  readonly #ranges = new Map<string, RangeLock>()

  constructor(terms: LockTerms, stacks: ShelfCopy) {
    const maps = new SourceMaps()
    const distinct = new Map<string, Frame[]>()
    this.#terms = terms
    this.#stacks = readEach(stacks, (reader) => {
      const json = reader.text('utf8')!
      return cached(distinct, json, () => (JSON.parse(json) as PlacedFrame[]).map((frame) => maps.originalOf(frame)))
    })
  }

  waits(shelf: ShelfCopy): RecordedWait[] {
    return readEach(shelf, (reader) => this.#wait(reader)).filter((wait) => wait !== undefined)
  }

  deadlocks(shelf: ShelfCopy): RecordedDeadlock[] {
    const read = (reader: Reader): RecordedDeadlock => {
      const length = reader.words[reader.at]
      reader.at += DEADLOCK_HEADER_WORDS
      const waits = Array.from({ length }, () => this.#wait(reader))
      const cycle = waits.map(({ object, waiter, upgrade, holders, queued }) => {
        return { object, waiter, upgrade, holder: holders.at(0) ?? queued.at(0), queued: holders.length === 0 }
      })
      return { atMs: waits[0].startMs, victim: waits[0].waiter.locker, cycle }
    }
    return readEach(shelf, read).filter((deadlock) => deadlock !== undefined)
  }

  #wait(reader: Reader): RecordedWait & { upgrade: boolean } {
    const { words, doubles, at: record } = reader
    const space = words[record + WaitRecord.Space]
    reader.at += WaitRecord.Size
    const name = reader.text('latin1')
    const range = space < 0 ? this.#range(reader, record) : undefined
    const claims = (length: number): Claim[] => Array.from({ length }, () => this.#claim(reader, space))
    return {
      object: name === undefined ? range!.object : this.#key(Math.abs(space), name),
      range,
      waiter: this.#claim(reader, space),
      holders: claims(words[record + WaitRecord.Holders]),
      queued: claims(words[record + WaitRecord.Queued]),
      startMs: doubles[(record + WaitRecord.StartMs) >> 1],
      endMs: doubles[(record + WaitRecord.EndMs) >> 1],
      outcome: OUTCOMES[words[record + WaitRecord.Status] as Status] ?? 'cancelled',
      upgrade: words[record + WaitRecord.Upgrade] !== 0,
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

  #range(reader: Reader, record: number): RangeLock {
    const space = -reader.words[record + WaitRecord.Space]
    const kind: RangeKind = reader.words[record + WaitRecord.RangeKind]
    const [low = '', high] = [reader.text('latin1'), reader.text('latin1')]
    const describe = (): LockedObject => ({
      database: this.#decode(space, low).database,
      key:
        kind === RangeKind.Scanned || high !== undefined
          ? { from: this.#bound(space, low), to: this.#bound(space, high) }
          : null,
    })
    return cached(this.#ranges, `${space} ${reader.words[record + WaitRecord.RangeSerial]}`, () => {
      if (kind === RangeKind.WriteIntent) return { object: this.#key(space, low) }
      return { object: cached(this.#objects, JSON.stringify([space, kind === RangeKind.Scanned, low, high]), describe) }
    })
  }

  /** A bound that lies just after a key is that key with a zero byte added, which may be no key at all. */
  #bound(space: number, bytes: string | undefined): ProfileKey | undefined {
    if (!bytes) return undefined
    const keys = [bytes.replace(/\0$/, ''), bytes].map((candidate) => this.#decode(space, candidate).key)
    return jsonOf(keys.find((key) => !types.isUint8Array(key)) ?? keys[1])
  }

  #claim(reader: Reader, space: number): Claim {
    const { words, doubles, at: claim } = reader
    reader.at += ClaimRecord.Size
    return {
      locker: doubles[(claim + ClaimRecord.Locker) >> 1],
      rootId: doubles[(claim + ClaimRecord.RootId) >> 1],
      name: reader.text('utf8'),
      threadId: words[claim + ClaimRecord.ThreadId],
      mode: this.#terms.modes.nameOf(space, words[claim + ClaimRecord.Mode]),
      stack: this.#stacks[words[claim + ClaimRecord.Stack] - 1] ?? NO_STACK,
    }
  }
}

export function decode(raw: RawRecording, terms: LockTerms, cacheBytes: number): Recording {
  const { counters, stalls } = raw
  const decoder = new WaitDecoder(terms, raw.stacks)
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
    waits: decoder.waits(raw.waits),
    deadlocks: decoder.deadlocks(raw.deadlocks),
  }
}
