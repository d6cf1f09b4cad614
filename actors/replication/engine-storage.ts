import { invalid } from '../../src/common/errors.js'
import type { Engine } from '../../src/engine/engine.js'
import type { TransactionService } from '../../src/engine/protocol.js'
import { featuresOfRecord } from '../../src/engine/required-features.js'
import type { Caller } from '../../src/engine/rpc.js'
import {
  encodeSiteFile,
  markCopyReady,
  readSiteFile,
  removeFiles,
  REPLACED_PREFIX,
  SITE_FILE,
} from '../../src/engine/site-files.js'
import { Direction, LogReader } from '../../src/regions/log/log-reader.js'
import { LogLimit, RecordType } from '../../src/regions/log/record-layout.js'
import { LogRecord } from '../../src/regions/log/record.js'
import { nowMs } from '../../src/runtime/clock.js'
import { Slot, Topic } from '../../src/runtime/memory/control-layout.js'
import type { Outcome } from '../../src/runtime/memory/wait.js'
import { isWellFormed } from '../../src/storage/btree/record-check.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import { OutgoingCopy, type CopyListener } from './copy-files.js'
import { IncomingCopy } from './incoming-copy.js'
import { BLANK_TOKEN, type History } from '../../src/replication/protocol/history.js'
import { MAX_BODY_BYTES, NOWHERE } from '../../src/replication/protocol/messages.js'
import type {
  CopyReader,
  CopyWriter,
  LogChunk,
  SiteState,
  SiteStorage,
} from '../../src/replication/protocol/site-storage.js'
import { StepMode } from '../../src/runtime/memory/driver.js'

/** The oldest visible position only rises, so a stale reading is safe: it only keeps more than is needed. */
const OLDEST_VISIBLE_LIFE_MS = 20

/**
 * The engine as the protocol sees it. Every call blocks, even through a restart of the engine, so that no message is
 * handled half way. What takes long or must be batched is only noted here, for the actor to do after the step.
 */
export class EngineStorage implements SiteStorage {
  /** What the protocol has acknowledged. A master's commits may still have to wait for their `send`. */
  acknowledged = 0
  wantsSync = false
  wantsPromotion = false
  private readonly engine: Engine
  private readonly transactions: Caller<TransactionService>
  private readonly listener: CopyListener
  private readonly reader: LogReader
  private readonly incoming = new LogRecord(MAX_BODY_BYTES)
  private history: History = []
  private incomingCopy: IncomingCopy | undefined = undefined
  private knownOldestVisible = { position: 0, atMs: -Infinity }

  constructor(engine: Engine, transactions: Caller<TransactionService>, listener: CopyListener) {
    this.engine = engine
    this.transactions = transactions
    this.listener = listener
    this.reader = new LogReader(engine.log, Direction.Forward)
    engine.thread.onNewEpoch.push(() => {
      this.reader.forget()
      this.knownOldestVisible.atMs = -Infinity
    })
  }

  /** Runs a step that may be repeated, inside the gate. */
  step<T>(work: () => Outcome<T>): T {
    return this.engine.driver.call(work, undefined, StepMode.Repeatable)
  }

  /** Stops every thread at once, and returns when the engine has recovered in the role given. */
  restartAs(role: Role, first?: () => void): void {
    const { group, thread } = this.engine
    this.step(() => {
      first?.()
      group.wantRestartAs(role)
      thread.requestRestart()
    })
    this.step(() => {})
  }

  loadState(): SiteState | undefined {
    const state = this.step(() => readSiteFile(this.engine.directory)) as SiteState | undefined
    if (state) this.noteHistory(state.history)
    return state
  }

  saveState(state: SiteState): void {
    // An older release would ignore the list, and count on the majorities of the sites that it is given.
    if (state.list) this.step(() => this.engine.features.adopt(['membership']))
    this.step(() => this.engine.directory.replaceWhole(SITE_FILE, encodeSiteFile(state)))
    this.noteHistory(state.history)
  }

  /** Every environment starts with the same record, which creates the catalog. */
  isBlank(): boolean {
    const { log } = this.engine
    const first: number = LogLimit.FirstLsn
    return this.step(() => log.start < first && first + this.reader.read(first).length === log.end)
  }

  logStart(): number {
    return this.step(() => this.engine.log.start)
  }

  logEnd(): number {
    return this.step(() => this.engine.log.end)
  }

  durableEnd(): number {
    return this.step(() => this.engine.log.durable)
  }

  read(from: number, maxBytes: number): LogChunk {
    const { log } = this.engine
    return this.step(() => this.readRecords(from, Math.min(maxBytes, log.end - from)))
  }

  append(bytes: Uint8Array): void {
    const { features, log } = this.engine
    const record = this.incoming
    const start = this.logEnd()
    const place = (lsn: number): LogRecord => {
      record.lsn = lsn
      record.at = lsn - start
      return record
    }
    record.bytes.set(bytes)
    for (let at = 0; at < bytes.length; at += record.length) {
      if (!place(start + at).isIntact(bytes.length - at) || !isWellFormed(record)) {
        throw invalid('the replication message is damaged: its records do not continue the log')
      }
      if (record.type !== RecordType.Features) continue
      const names = featuresOfRecord(record)
      if (!names) throw invalid('the replication message is damaged: its list of features is malformed')
      this.step(() => features.adopt(names))
    }
    this.step(() => {
      while (log.end < start + bytes.length) log.appendCopy(place(log.end))
    })
  }

  sync(): void {
    const { log } = this.engine
    const end = this.logEnd()
    this.wantsSync = false
    this.step(() => log.makeDurable(end))
  }

  requestSync(): void {
    this.wantsSync = true
  }

  acknowledge(position: number): void {
    this.acknowledged = Math.max(this.acknowledged, position)
  }

  retain(position: number): void {
    this.engine.group.retainFrom = position === NOWHERE ? 0 : Math.max(1, position)
  }

  holdUnshipped(position: number): void {
    this.engine.group.shipFrom = position
  }

  oldestVisible(): number {
    if (nowMs() > this.knownOldestVisible.atMs + OLDEST_VISIBLE_LIFE_MS) {
      this.knownOldestVisible = { position: this.step(() => this.readOldestVisible()), atMs: nowMs() }
    }
    return this.knownOldestVisible.position
  }

  spareVersions(oldestVisible: number): void {
    const pin = oldestVisible === NOWHERE ? 0 : Math.max(1, oldestVisible)
    this.engine.transactions.table.versions.setPin(Slot.Replication, pin)
  }

  promote(): void {
    this.wantsPromotion = true
  }

  demote(): void {
    const { group } = this.engine
    const isClient = this.step(() => group.role === Role.Client && group.wantedRole !== Role.Master)
    this.wantsPromotion = false
    if (!isClient) this.restartAs(Role.Client)
  }

  holdCommits(isHeld: boolean): void {
    this.engine.group.holdsCommits = isHeld
    this.engine.thread.broadcast(Topic.Group)
  }

  isCommitting(): boolean {
    return this.engine.group.committers > 0
  }

  readCopy(basis?: Uint8Array): CopyReader {
    return new OutgoingCopy(this.engine, this.transactions, this.listener, basis)
  }

  writeCopy(sharedEnd: number): CopyWriter {
    const { directory } = this.engine
    // If the site's own files have failed the last copy, this one does without them.
    const usableEnd = this.incomingCopy?.isSpoilt ? 0 : sharedEnd
    const staged = (this.incomingCopy = new IncomingCopy(this.engine, this.transactions, this.listener, usableEnd))
    return {
      isSpoilt: () => staged.isSpoilt,
      basis: () => staged.basis,
      write: (piece) => staged.write(piece),
      discard: () => staged.discard(),
      install: (state) => {
        const keepsOld = !this.isBlank() && !this.mayShareTermWith(state.history)
        const files = staged.finish(state)
        if (keepsOld) removeFiles(directory, REPLACED_PREFIX)
        this.acknowledged = 0
        this.restartAs(Role.Client, () => markCopyReady(directory, { ...files, keepsOld }))
        this.noteHistory(state.history)
      },
    }
  }

  private mayShareTermWith(history: History): boolean {
    return this.history.some(({ token }) => token !== BLANK_TOKEN && history.some((term) => term.token === token))
  }

  private noteHistory(history: History): void {
    this.history = history
    const firstTerm = history.find(({ generation }) => generation > 0)
    this.engine.group.firstTermStart = firstTerm?.start ?? 0
  }

  private readRecords(from: number, maxBytes: number): LogChunk {
    const bytes = Buffer.allocUnsafe(Math.max(maxBytes, this.reader.read(from).length))
    let length = 0
    let permanent = 0
    while (length < bytes.length) {
      const record = this.reader.read(from + length)
      if (length + record.length > bytes.length) break
      if (isPermanent(record.type)) permanent = record.lsn
      length += record.bytes.copy(bytes, length, record.at, record.at + record.length)
    }
    return { bytes: bytes.subarray(0, length), permanent }
  }

  private readOldestVisible(): number {
    const { group, transactions } = this.engine
    const { table } = transactions
    table.lock()
    const oldestVisible = table.versions.measure(group.appliedEnd)
    table.unlock()
    return oldestVisible
  }
}

const isPermanent = (type: RecordType): boolean =>
  type === RecordType.Commit || type === RecordType.Prepare || type === RecordType.Generation
