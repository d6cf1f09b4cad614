import assert from 'node:assert/strict'
import type { SiteState, SiteStorage } from '../../../src/replication/protocol/site-storage.js'
import type { Random } from './random.js'

/** A record is its own position, then a number that no other record has. */
const RECORD_BYTES = 16
const FIRST_POSITION = 64
const RECORDS_PER_CHUNK = 6

const positionOf = (index: number) => FIRST_POSITION + index * RECORD_BYTES
export const indexOf = (position: number) => Math.max(0, (position - FIRST_POSITION) / RECORD_BYTES)

/** Thrown in the middle of a step, as a power cut would end it. */
export class PowerCut extends Error {}

export interface Observer {
  newRecord(): number
  syncRequested(): void
  promoted?(generation: number): void
  acknowledged?(count: number): void
  installed?(keptRecords: number): void
}

function encode(records: number[], first: number) {
  const bytes = Buffer.allocUnsafe(records.length * RECORD_BYTES)
  records.forEach((record, at) =>
    bytes.writeDoubleLE(record, bytes.writeDoubleLE(positionOf(first + at), at * RECORD_BYTES)),
  )
  return bytes
}

const numberAt = (bytes: Uint8Array, at: number) => (bytes as Buffer).readDoubleLE(at)

function decodeInto(records: number[], bytes: Uint8Array) {
  for (let at = 0; at < bytes.length; at += RECORD_BYTES) {
    if (numberAt(bytes, at) !== positionOf(records.length)) assert.fail('a record was stored out of place')
    records.push(numberAt(bytes, at + 8))
  }
}

/** A disk and an engine in a few arrays. `records` stands for the pages; only those from `oldest` on are still log. */
export class FakeStorage implements SiteStorage {
  records: number[] = []
  durable = 0
  oldest = 0
  visible = 0
  state: SiteState | undefined
  isWritable = false
  holdsCommits = false
  retained = Infinity
  unshipped = Infinity
  openReaders = 0
  /** The odds that a copy has no piece to give. */
  hiccups = 0
  /** The power fails just before or after this many more disk operations. */
  fuse = Infinity

  constructor(
    readonly random: Random,
    readonly observer: Observer,
  ) {}

  write() {
    assert(this.isWritable)
    this.records.push(this.observer.newRecord())
  }

  /** Keeps some of what was not synced. */
  crash() {
    this.records.length = this.durable += this.random.below(this.records.length - this.durable + 1)
    this.visible = Math.min(this.visible, this.durable)
    this.isWritable = this.holdsCommits = false
    this.openReaders = 0
    this.fuse = Infinity
  }

  /** A checkpoint, after which at most `maxRetained` records stay for other sites' sake. */
  removeOldLog(maxRetained: number) {
    this.durable = this.records.length
    const wanted = Math.max(indexOf(this.retained), this.durable - maxRetained)
    this.oldest = Math.max(
      this.oldest,
      Math.min(wanted, this.isWritable ? indexOf(this.unshipped) : Infinity, this.visible, this.durable - 1),
    )
  }

  loadState = () => this.state
  saveState = (state: SiteState) => this.#onDisk(() => (this.state = state))
  isBlank = () => this.records.length === 0
  logStart = () => positionOf(this.oldest)
  logEnd = () => positionOf(this.records.length)
  durableEnd = () => positionOf(this.durable)
  sync = () => this.#onDisk(() => (this.durable = this.records.length))
  requestSync = () => this.observer.syncRequested()
  retain = (position: number) => void (this.retained = position)
  holdUnshipped = (position: number) => void (this.unshipped = position)
  oldestVisible = () => positionOf(this.visible)
  spareVersions = () => {}
  holdCommits = (isHeld: boolean) => void (this.holdsCommits = isHeld)
  isCommitting = () => this.random.chance(0.3)
  demote = () => void (this.isWritable = false)

  read(from: number, maxBytes: number) {
    const first = indexOf(from)
    assert(first >= this.oldest && first < this.records.length, 'a read outside the log')
    const count = Math.min(RECORDS_PER_CHUNK, Math.max(1, Math.floor(maxBytes / RECORD_BYTES)))
    const records = this.records.slice(first, first + count)
    return { bytes: encode(records, first), permanent: positionOf(first + records.length - 1) }
  }

  append(bytes: Uint8Array) {
    assert(!this.isWritable, 'a master took records from another site')
    this.#onDisk(() => decodeInto(this.records, bytes))
  }

  acknowledge(position: number) {
    if (indexOf(position) <= this.visible) return
    this.visible = indexOf(position)
    this.observer.acknowledged?.(this.visible)
  }

  promote(generation: number) {
    this.observer.promoted?.(generation)
    this.isWritable = true
    this.#onDisk(() => this.write())
  }

  /** The first piece says how many of its own records the receiver is to keep. */
  readCopy(basis?: Uint8Array) {
    let sent = basis ? numberAt(basis, 8) : 0
    let isFirst = true
    this.openReaders++
    return {
      next: () => {
        if (this.random.chance(this.hiccups)) return this.random.pick(['later', 'later', 'lost'] as const)
        if (isFirst) return ((isFirst = false), encode([sent], 0))
        const records = this.records.slice(sent, sent + 1 + this.random.below(20))
        sent += records.length
        return records.length > 0 ? encode(records, sent - records.length) : positionOf(sent)
      },
      close: () => void this.openReaders--,
    }
  }

  writeCopy(sharedEnd: number) {
    let records: number[]
    let kept: number
    return {
      basis: () => {
        if (sharedEnd === 0) return undefined
        return this.random.chance(this.hiccups) ? ('later' as const) : encode([indexOf(sharedEnd)], 0)
      },
      write: (piece: Uint8Array) =>
        this.#onDisk(() =>
          records ? decodeInto(records, piece) : (records = this.records.slice(0, (kept = numberAt(piece, 8)))),
        ),
      install: (state: SiteState) =>
        this.#onDisk(() => {
          Object.assign(this, { records, state, durable: records.length, oldest: records.length, visible: 0 })
          this.observer.installed?.(kept)
        }),
      isSpoilt: () => this.random.chance(this.hiccups / 10),
      discard() {},
    }
  }

  #onDisk(change: () => unknown) {
    const fails = --this.fuse < 0
    if (!fails || this.random.chance(0.5)) change()
    if (fails) throw new PowerCut()
  }
}
