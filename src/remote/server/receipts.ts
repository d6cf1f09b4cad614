import { LoneWrites } from '../../api/local/lone-write.js'
import type { Step } from '../../api/local/txn-steps.js'
import type { Finish } from '../../api/backend.js'
import { Bytes } from '../../common/bytes.js'
import { CATALOG_FILE } from '../../engine/catalog.js'
import type { Engine } from '../../engine/engine.js'
import { atomically } from '../../regions/txn/atomically.js'
import { unknownOutcome } from '../../regions/txn/group.js'
import { ownSettings, type Txn, type TxnSettings } from '../../regions/txn/txn.js'
import { wallClockMs } from '../../runtime/clock.js'
import { perform, Procedure, repeatable, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../../storage/btree/meta-layout.js'
import type { Call } from '../../storage/records/call.js'
import { Keyspace } from '../../storage/records/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span } from '../../storage/records/span.js'
import { RECEIPTS_KEPT_MS } from '../protocol.js'

/** No name in UTF-8 starts with it. The session's name and the lane follow. */
const KEY_PREFIX = 0xfd
const LANE_BYTES = 4

/** Doubles. */
const enum Field {
  Serial = 0,
  Result = 8,
  TimeMs = 16,
  Size = 24,
}

const SETTINGS = ownSettings('receipts of sessions', 'sync')

/** Names one commit of a session. A lane has one commit under way at a time, and each has a higher serial number. */
export interface Receipt {
  readonly session: Buffer
  readonly lane: number
  readonly serial: number
}

/**
 * Proof that a session's commit has happened, for a client that lost its connection before the answer came. A receipt
 * is a record in the catalog's file, written by the transaction that it stands for. So it is undone, recovered, backed
 * up and replicated with that transaction. Each lane keeps only its last one, and needs no lock.
 */
export class Receipts {
  private readonly engine: Engine
  private readonly records: Keyspace
  private readonly key = new Bytes()
  private readonly value = new Bytes(Field.Size)

  constructor(engine: Engine) {
    this.engine = engine
    this.records = new Keyspace(engine, engine.forest.tree(CATALOG_FILE, TreeId.Counts), { locksKeys: false })
  }

  /** A step. */
  store(txn: Txn, receipt: Receipt, result: number): void {
    const { value } = this
    this.engine.features.require('sessions')
    value.length = Field.Size
    value.view.setFloat64(Field.Serial, receipt.serial, true)
    value.view.setFloat64(Field.Result, result, true)
    value.view.setFloat64(Field.TimeMs, wallClockMs(), true)
    this.records.put(txn, this.keyOf(receipt), value)
  }

  /**
   * A step: the result of that commit, if it is in the log. The receipt is written again, so that the transaction's own
   * commit returns only when the earlier one is as safe. A client can tell too, once it has caught up: its master is
   * later than any that this site was, and has kept the commit or dropped it for good.
   */
  confirm(txn: Txn, receipt: Receipt): number | undefined {
    const { engine, value } = this
    const { committed, everything } = engine.transactions
    if (txn.isReplica && !engine.group.status.followsMaster()) {
      throw unknownOutcome('the process that ran the commit has ended, and this site has found no master since')
    }
    if (!engine.features.has('sessions')) return undefined
    const isFound = this.records.read(txn.isReplica ? committed : everything, undefined, this.keyOf(receipt), value)
    if (!isFound || value.view.getFloat64(Field.Serial, true) !== receipt.serial) return undefined
    const result = value.view.getFloat64(Field.Result, true)
    if (!txn.isReplica) this.store(txn, receipt, result)
    return result
  }

  async hasCommitted(receipt: Receipt): Promise<boolean> {
    return (await this.alone(SETTINGS, (txn) => perform(() => this.confirm(txn, receipt)))) !== undefined
  }

  /** Removes those of a session that has ended or, with none, those that are too old to be asked for. */
  async remove(session?: Buffer): Promise<void> {
    const { features, group } = this.engine
    if (features.has('sessions') && group.mayWrite) {
      await this.alone({ ...SETTINGS, durability: 'none' }, (txn) => this.removeIn(txn, session))
    }
  }

  private *removeIn(txn: Txn, session: Buffer | undefined): Steps<void> {
    const { records } = this
    const low = Bytes.from(Buffer.concat([Buffer.of(KEY_PREFIX), session ?? Buffer.of()]))
    const high = session ? low.clone().appendByte(0xff) : new Bytes().appendByte(KEY_PREFIX + 1)
    const beforeMs = session ? Infinity : wallClockMs() - RECEIPTS_KEPT_MS
    const batch = new Batch()
    for (const span = new Span(low, high, false); !span.isDone;) {
      yield* records.skim(records.readingOf(undefined, false), span, batch, MAX_BATCH_RECORDS)
      for (let index = 0; index < batch.count; index++) {
        const key = batch.key(index)
        // With no lock, only a look in the same step shows that the lane has not been used since.
        const isOld = (): boolean =>
          records.read(this.engine.transactions.everything, undefined, key, this.value) === true &&
          this.value.view.getFloat64(Field.TimeMs, true) < beforeMs
        yield* perform(() => isOld() && records.delete(txn, key))
      }
    }
  }

  private alone<T>(settings: TxnSettings, work: (txn: Txn) => Steps<T>): Promise<T> {
    const { driver, transactions } = this.engine
    return driver.run(
      repeatable(() => {
        const txn = transactions.begin(settings)
        return new Procedure(atomically(transactions, txn, work(txn)))
      }),
    )
  }

  private keyOf({ session, lane }: Receipt): Bytes {
    const { key } = this
    key.length = 0
    key.appendByte(KEY_PREFIX).reserve(session.length + LANE_BYTES)
    key.buffer.set(session, 1)
    key.view.setUint32(1 + session.length, lane)
    key.length = 1 + session.length + LANE_BYTES
    return key
  }
}

/** One write with no transaction, whose result is a number. */
export interface LoneRequest {
  readonly receipts: Receipts
  /** None for a write that may safely be done twice. */
  readonly receipt: Receipt | undefined
  readonly isRepeat: boolean
  /** Aborted when the session ends. */
  readonly signal: AbortSignal
  /** Set if an earlier connection has done the write. The operation's own result then means nothing. */
  earlierResult: number | undefined
  onBegin(txn: Txn): void
  resultOf(result: unknown, call: Call): number
}

/** Adds its receipt to each write with no transaction, and does none twice. */
export class ReceiptedWrites extends LoneWrites {
  /** Set just before the operation runs. */
  next: LoneRequest | undefined = undefined

  override run<T, R>(step: Step<T>, finish: Finish<T, R>, call: Call): Promise<R> {
    const request = this.next!
    this.next = undefined
    const receipted = (call: Call): Outcome<T> => new Procedure(writeOnce(request, step, call))
    return super.run(receipted, finish, call, request.signal)
  }
}

function* writeOnce<T>(request: LoneRequest, step: Step<T>, call: Call): Steps<T> {
  const { receipts, receipt } = request
  const txn = call.txn!
  request.onBegin(txn)
  if (receipt && request.isRepeat) {
    request.earlierResult = yield* perform(() => receipts.confirm(txn, receipt))
    if (request.earlierResult !== undefined) return undefined as T
  }
  const result = yield* perform(() => step(call))
  // One that has changed nothing can simply run again.
  if (receipt && txn.writer !== 0) yield* perform(() => receipts.store(txn, receipt, request.resultOf(result, call)))
  return result
}
