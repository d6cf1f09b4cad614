import type { Database, Environment, Transaction } from '../../api/types/index.js'
import { Bytes } from '../../common/bytes.js'
import { appendBytes } from '../../common/codecs/raw.js'
import { Batch, type Span } from '../../storage/records/span.js'
import { decode, Reader, type Encoded, type Format } from './reader.js'

const bufferOf = (key: Encoded): Buffer => (typeof key === 'string' ? Buffer.from(key) : key)

/** For an environment that another process owns. Its snapshots are transactions, and end with that owner. */
export class SharedReader extends Reader<Transaction> {
  readonly #env: Environment
  readonly #database: Database<Buffer, Buffer>

  constructor(env: Environment, database: Database<Buffer, Buffer>) {
    super(database)
    this.#env = env
    this.#database = database
  }

  takeSnapshot(): Transaction {
    return this.#env.begin({ isolation: 'snapshot', timeoutMs: 0, name: 'Level snapshot' })
  }

  /** It has read only, so a failure to end it loses nothing. */
  release(txn: Transaction): void {
    txn.abort().catch(() => undefined)
  }

  getSync(key: Encoded, format: Format, txn: Transaction | undefined): Encoded | undefined {
    const value = this.#database.getSync(bufferOf(key), { txn: txn ?? null })
    return value && decode(format, value, 0, value.length)
  }

  async lookUp<T>(
    keys: Encoded[],
    txn: Transaction | undefined,
    convert: (value: Bytes) => T,
  ): Promise<Array<T | undefined>> {
    const values = await this.#database.getMany(keys.map(bufferOf), { txn: txn ?? null })
    return values.map((value) => value && convert(Bytes.from(value)))
  }

  async scan(span: Span, txn: Transaction, max: number): Promise<{ batch: Batch; rest: Span }> {
    const [batch, rest] = [new Batch(), span.clone()]
    const range = { gte: span.low.content(), lt: span.high?.content(), reverse: span.reverse, limit: max, txn }
    for (const { key, value } of await this.#database.range(range).toArray()) {
      appendBytes(key, batch.bytes)
      batch.endKey()
      appendBytes(value, batch.bytes)
      batch.endRecord()
    }
    if (batch.count < max) rest.isDone = true
    else rest.moveBeyond(batch.key(max - 1))
    return { batch, rest }
  }
}
