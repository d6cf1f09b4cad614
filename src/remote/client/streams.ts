import type { BackendTransaction, BackendValueReader, BackendValueWriter } from '../../api/backend.js'
import { writeChunkBytes } from '../../api/streams.js'
import type { Call } from '../../storage/records/call.js'
import type { SessionClient } from './client.js'
import { readIn, remoteTxnOf } from './operation.js'
import { ServerObject } from './scan.js'
import { query, type Answer, type Exchange, type Query } from './session.js'
import type { RemoteTxn } from './transaction.js'

function* asking(query: () => Query): Exchange<Answer> {
  return yield query()
}

/** Reads one value, which the server keeps from being freed meanwhile. */
export class RemoteValueReader implements BackendValueReader {
  length = 0
  private readonly client: SessionClient
  private readonly txn: RemoteTxn | undefined
  private readonly served: ServerObject

  private constructor(client: SessionClient, txn: RemoteTxn | undefined) {
    this.client = client
    this.txn = txn
    this.served = new ServerObject(client.session, this)
  }

  static async open(
    client: SessionClient,
    database: number,
    txn: RemoteTxn | undefined,
    call: Call,
  ): Promise<RemoteValueReader | undefined> {
    const reader = new RemoteValueReader(client, txn)
    const { served } = reader
    const opening = query('openValue', served.number, database, txn?.number ?? 0, call.forUpdate).with([call.key])
    const { result, generation } = await reader.ask(opening)
    client.scope.giveBack(call)
    served.generation = generation
    reader.length = result as number
    return result === undefined ? undefined : reader
  }

  async read(start: number, stop: number): Promise<Buffer> {
    const { number, generation } = this.served
    return Buffer.from((await this.ask(query('readValue', number, start, stop).on(generation))).parts[0]!)
  }

  close(): void {
    this.served.release()
  }

  private ask(query: Query): Promise<Answer> {
    const { client, txn } = this
    return txn ? txn.run(asking(() => readIn(txn, query))) : client.scope.track(client.session.ask(query))
  }
}

export class RemoteValueWriter implements BackendValueWriter {
  readonly chunkBytes: number
  private readonly client: SessionClient
  private readonly database: number
  private served: ServerObject | undefined = undefined

  constructor(client: SessionClient, database: number, pageBytes: number) {
    this.chunkBytes = writeChunkBytes(pageBytes)
    this.client = client
    this.database = database
  }

  async append(txn: BackendTransaction, call: Call): Promise<void> {
    await this.write(remoteTxnOf(txn)!, call, false)
  }

  async finish(txn: BackendTransaction, call: Call): Promise<boolean> {
    return (await this.write(remoteTxnOf(txn)!, call, true)).result as boolean
  }

  private write(txn: RemoteTxn, { key, value, noOverwrite, expiresAt }: Call, isLast: boolean): Promise<Answer> {
    const { number } = (this.served ??= new ServerObject(this.client.session, this))
    const writing = query('writeValue', number, this.database, txn.number, isLast, noOverwrite, expiresAt)
    return txn.run(
      asking(() => txn.own(writing.with([key, value]), true)),
      value.length,
    )
  }
}
