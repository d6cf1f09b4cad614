import { NoRecord, type BackendScan, type ScanRequest } from '../../api/backend.js'
import { Bytes } from '../../common/bytes.js'
import { Fifo } from '../../common/fifo.js'
import { Batch } from '../../storage/records/span.js'
import { copyPart, type Part } from '../frames.js'
import type { SessionClient } from './client.js'
import { readIn } from './operation.js'
import { isLoss, query, type Answer, type Exchange, type Query, type Session } from './session.js'
import type { RemoteTxn } from './transaction.js'

type Chunk = [offsets: number[], isLast: boolean]

export const rangeArguments = (index: string | undefined, { bounds, limit, forUpdate }: ScanRequest) =>
  [index, bounds.reverse, limit, forUpdate] as const

export const rangeParts = ({ bounds: { gt, gte, lt, lte }, after }: ScanRequest): Part[] => [gt, gte, lt, lte, after]

const forgotten = new FinalizationRegistry<ServerObject>((object) => object.release())

/** Something on the server that holds a snapshot, and whose caller may drop it before its end. */
export class ServerObject {
  readonly number: number
  generation: number
  private readonly session: Session
  private isReleased = false

  constructor(session: Session, holder: object) {
    this.session = session
    this.number = session.takeNumbers()
    this.generation = session.generation
    forgotten.register(holder, this, this)
  }

  release(): void {
    if (this.isReleased) return
    this.isReleased = true
    forgotten.unregister(this)
    this.session.tell(query('release', this.number).on(this.generation))
  }
}

/** Reads a range from the server, a chunk at a time. */
export class RemoteScan implements BackendScan {
  readonly batch = new Batch()
  private readonly client: SessionClient
  private readonly txn: RemoteTxn | undefined
  private readonly served: ServerObject
  private readonly opening: Query
  private readonly limit: number
  /** Those that have come, and are not in `batch` yet. */
  private chunks = new Fifo<Answer>()
  private index = 0
  private taken = 0
  private revision = 0
  private place: Bytes | undefined = undefined
  private wantsAll = false
  /** Whether the server has only lent the batch's records after the first. */
  private isLent = false
  private hasLast = false
  private isClosed = false

  constructor(
    client: SessionClient,
    database: number,
    index: string | undefined,
    txn: RemoteTxn | undefined,
    request: ScanRequest,
  ) {
    this.client = client
    this.txn = txn
    this.limit = request.limit
    this.served = new ServerObject(client.session, this)
    const range = rangeArguments(index, request)
    this.opening = query('openScan', this.served.number, database, txn?.number ?? 0, ...range, request.keysOnly)
    client.session.tell(this.opening.with(rangeParts(request)).on(txn?.generation ?? 0))
  }

  expectAll(): void {
    this.wantsAll = true
  }

  take(isJustRefilled: boolean): number {
    if (this.isClosed || this.taken >= this.limit) return NoRecord.End
    const { txn } = this
    this.client.scope.checkOpen()
    txn?.checkUsable()
    const isStale = txn !== undefined && (txn.isBusy || txn.root.revision !== this.revision)
    if (isStale && this.isLent && !isJustRefilled) return NoRecord.NeedsRefill
    if (this.index >= this.batch.count) {
      return this.hasLast && this.chunks.length === 0 ? NoRecord.End : NoRecord.NeedsRefill
    }
    this.taken++
    return this.index++
  }

  /** The server sends only the place that a page needs: that of the last record but one within the limit. */
  lastPlace(): Bytes {
    return this.place!
  }

  refill(): Promise<void> {
    const { client, txn } = this
    return txn ? txn.run(this.fill()) : client.scope.track(client.session.run(this.fill()))
  }

  refillSync(): void {
    ;(this.txn ?? this.client.session).runSync(this.fill())
  }

  close(): void {
    this.isClosed = true
    this.chunks = new Fifo()
    this.served.release()
  }

  resolved<T>(result: T): Promise<T> {
    return Promise.resolve(result)
  }

  /**
   * A snapshot ends with its server. So a scan with no transaction starts over for as long as it has given nothing,
   * and one whose caller wants every record gives nothing until it has them all.
   */
  private *fill(): Exchange<void> {
    const { txn, served } = this
    const mayStartOver = !txn && this.taken === 0
    while (!this.hasLast && (this.chunks.length === 0 || (mayStartOver && this.wantsAll))) {
      try {
        yield* this.fetch()
      } catch (error) {
        if (!isLoss(error) || !mayStartOver) throw error
        this.chunks = new Fifo()
        served.generation = this.client.session.generation
        if (!this.isClosed) this.client.session.tell(this.opening)
      }
      if (this.isClosed) return
    }
    if (this.hasLast) served.release()
    if (this.chunks.length > 0) this.load(this.chunks.shift()!)
  }

  private *fetch(): Exchange<void> {
    const { txn, served } = this
    const used = this.isLent ? Math.max(0, this.index - 1) : 0
    this.isLent = txn !== undefined && !this.wantsAll
    this.index = this.batch.count = 0
    this.revision = txn?.root.revision ?? 0
    const answer = yield readIn(txn, query('scan', served.number, used, this.wantsAll).on(served.generation))
    this.hasLast = (answer.result as Chunk)[1]
    this.chunks.push(answer)
  }

  private load({ result, parts: [bytes, place] }: Answer): void {
    const { batch } = this
    const [offsets] = result as Chunk
    copyPart(bytes!, batch.bytes)
    offsets.forEach((offset, at) => (batch.offsets[at] = offset))
    batch.count = offsets.length >> 1
    this.index = 0
    if (place) this.place = Bytes.from(place)
  }
}
