import { CATALOG_FILE } from '../../src/engine/catalog.js'
import type { Engine } from '../../src/engine/engine.js'
import type { TransactionService } from '../../src/engine/protocol.js'
import { Replay } from '../../src/engine/replay.js'
import type { Caller } from '../../src/engine/rpc.js'
import { FileState } from '../../src/regions/buffer/file-table.js'
import { RecordType } from '../../src/regions/log/record-layout.js'
import type { LogRecord } from '../../src/regions/log/record.js'
import { Bell, Slot } from '../../src/runtime/memory/control-layout.js'
import { acrossRestarts } from '../../src/runtime/memory/restarts.js'
import { perform, type Steps } from '../../src/runtime/memory/wait.js'
import { ChangeFlag, fileOfRecord } from '../../src/storage/btree/change-record.js'
import { TreeId } from '../../src/storage/btree/meta-layout.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import type { EngineStorage } from './engine-storage.js'

/** After this much log, the transaction actor is asked to check whether a checkpoint is due. */
const MAINTAIN_EVERY_BYTES = 1024 * 1024

const changesCatalog = (record: LogRecord): boolean =>
  (record.type === RecordType.Change || record.type === RecordType.Restore) &&
  fileOfRecord(record) === CATALOG_FILE &&
  (record.flags & ChangeFlag.TreeMask) === TreeId.Records

/** Redoes on a client what has been appended to its log. It runs behind the acks, so that no commit waits for it. */
export class Applier {
  private readonly engine: Engine
  private readonly storage: EngineStorage
  private readonly transactions: Caller<TransactionService>
  private replay: Replay | undefined
  /** The first position of each unfinished writer that may have changed the catalog. */
  private readonly catalogWriters = new Map<number, number>()
  private isCatalogStale = false
  private maintainedAt = 0
  private current: Promise<void> | undefined = undefined
  private next: Promise<void> | undefined = undefined
  private isStopped = false

  constructor(engine: Engine, storage: EngineStorage, transactions: Caller<TransactionService>) {
    this.engine = engine
    this.storage = storage
    this.transactions = transactions
    engine.thread.onNewEpoch.push(() => (this.replay = undefined))
  }

  /** Resolves when readers see all that is in the log, and acknowledged, at this moment. */
  catchUp(): Promise<void> {
    if (!this.current)
      return (this.current = acrossRestarts(() => this.run()).finally(() => (this.current = undefined)))
    return (this.next ??= this.current.then(() => {
      this.next = undefined
      return this.catchUp()
    }))
  }

  stop(): void {
    this.isStopped = true
  }

  private async run(): Promise<void> {
    for (let end = 0, epoch = 0; !this.isStopped;) {
      const logEnd = this.storage.logEnd()
      if (epoch !== this.engine.thread.epoch) [end, epoch] = [logEnd, this.engine.thread.epoch]
      await this.engine.driver.run(this.applyUpTo(end))
      if (!this.isCatalogStale) return
      if (!(await this.transactions.call('followCatalog'))) this.storage.restartAs(Role.Client)
      this.isCatalogStale = false
    }
  }

  /** It stops early when the file table has to follow the catalog. */
  private *applyUpTo(end: number): Steps<void> {
    const { group, log, thread } = this.engine
    if (group.role !== Role.Client) return
    const replay = yield* perform(() => (this.replay ??= this.load()))
    yield* replay.run(Math.min(end, log.end), () => this.isCatalogStale || this.isStopped)
    this.noteCatalogCommits()
    if (Math.abs(end - this.maintainedAt) < MAINTAIN_EVERY_BYTES) return
    this.maintainedAt = end
    thread.ring(Slot.Transactions, Bell.Maintain)
  }

  private load(): Replay {
    const { group, pool, transactions } = this.engine
    const { writers } = transactions.table
    this.catalogWriters.clear()
    for (const writer of writers.list()) this.catalogWriters.set(writer, writers.firstOf(writer))
    return new Replay(this.engine, {
      from: group.appliedEnd,
      mayBeRemoved: (fileId) => pool.files.stateOf(fileId) === FileState.Unused,
      onApplied: (record) => {
        if (changesCatalog(record)) this.noteCatalogChange(record.writer)
        else if (this.catalogWriters.size > 0 && record.type === RecordType.Commit) this.noteCatalogCommits()
      },
    })
  }

  private noteCatalogChange(writer: number): void {
    this.isCatalogStale = true
    if (writer !== 0) this.catalogWriters.set(writer, this.engine.transactions.table.writers.firstOf(writer))
  }

  private noteCatalogCommits(): void {
    for (const [writer, first] of this.catalogWriters) {
      if (this.engine.transactions.table.writers.firstOf(writer) === first) continue
      this.catalogWriters.delete(writer)
      this.isCatalogStale = true
    }
  }
}
