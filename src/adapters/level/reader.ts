import { Batch, type Span } from '../../storage/records/span.js'
import { DatabaseHandle } from '../../api/database.js'
import { asIs } from '../../api/backend.js'
import { localDatabaseOf } from '../../api/internals.js'
import type { LocalDatabase } from '../../api/local/database.js'
import { Effect } from '../../api/local/operation.js'
import type { RecordCodec } from '../../api/record-codec.js'
import { Bytes } from '../../common/bytes.js'
import { valueCodecs } from '../../common/codecs/index.js'
import { spanBetween } from '../../storage/methods/key-ranges.js'
import type { Keyspace } from '../../storage/records/keyspace.js'
import { perform, Procedure, type Steps } from '../../runtime/memory/wait.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import type { Database } from '../../api/types/index.js'

/** A key or a value as abstract-level hands it over. */
export type Encoded = string | Buffer
export type Format = 'utf8' | 'buffer'

export interface Range {
  gt?: Encoded
  gte?: Encoded
  lt?: Encoded
  lte?: Encoded
  reverse?: boolean
}

/** Lookups between two chances for other work to run. */
const LOOKUP_BATCH = 64

export const decode = (format: Format, source: Buffer, start: number, end: number): Encoded =>
  (format === 'utf8' ? valueCodecs.utf8 : valueCodecs.binary).decode(source, start, end) as Encoded

/**
 * Reads a database through bare snapshots. Unlike a snapshot transaction, one takes no slot in a shared table, so
 * there may be any number, and it outlives a restart of the engine.
 */
export class Reader {
  readonly #local: LocalDatabase
  readonly #codec: RecordCodec
  readonly #records: Keyspace

  constructor(database: Database<Buffer, Buffer>) {
    this.#local = localDatabaseOf(database)
    this.#codec = DatabaseHandle.openDatabaseOf(database).codec
    this.#records = this.#local.method.file.records
  }

  takeSnapshot(): Visibility {
    const { client } = this.#local
    return client.step(() => client.engine.transactions.takeSnapshot())
  }

  release({ snapshot }: Visibility): void {
    this.#local.client.engine.transactions.snapshots.release(snapshot!)
  }

  keyOf(key: Encoded, out = new Bytes()): Bytes {
    return this.#codec.encodeKey(typeof key === 'string' ? Buffer.from(key) : key, out)
  }

  /** In Level an inclusive bound overrules the exclusive one on its side. */
  spanOf({ gt, gte, lt, lte, reverse }: Range): Span {
    const bound = (key: Encoded | undefined): Bytes | undefined => (key === undefined ? undefined : this.keyOf(key))
    return spanBetween({
      ...(gte === undefined ? { gt: bound(gt) } : { gte: bound(gte) }),
      ...(lte === undefined ? { lt: bound(lt) } : { lte: bound(lte) }),
      reverse: Boolean(reverse),
    })
  }

  getSync(key: Encoded, format: Format, visibility: Visibility | undefined): Encoded | undefined {
    const local = this.#local
    local.client.scope.checkOpen()
    const sees = visibility ?? local.client.engine.transactions.committed
    const lookUp = local.operationOf(
      Effect.Reads,
      (call) => this.#records.read(sees, undefined, call.key, call.value),
      (found, { value }) => (found ? decode(format, value.buffer, 0, value.length) : undefined),
    )
    const call = local.client.scope.takeCall()
    this.keyOf(key, call.key)
    return lookUp.runSync(undefined, call)
  }

  /** Undefined for each key that is missing, and what `convert` makes of the value for the others. */
  async lookUp<T>(
    keys: Encoded[],
    visibility: Visibility,
    convert: (value: Bytes) => T,
  ): Promise<Array<T | undefined>> {
    const results: Array<T | undefined> = []
    const encoded = keys.map((key) => this.keyOf(key))
    while (results.length < keys.length) {
      const some = encoded.slice(results.length, results.length + LOOKUP_BATCH)
      // Converting may throw, as for a value too long for a string, and so must stay outside the engine.
      for (const value of await this.#run(() => this.#values(some, visibility))) results.push(value && convert(value))
    }
    return results
  }

  /** Up to `max` records from the start of the span, and what is left of the span. None means that it is done. */
  scan(span: Span, visibility: Visibility, max: number): Promise<{ batch: Batch; rest: Span }> {
    const records = this.#records
    return this.#run(function* () {
      const [batch, rest] = [new Batch(), span.clone()]
      yield* records.fill({ txn: undefined, visibility, forUpdate: false }, rest, batch, max)
      return { batch, rest }
    })
  }

  *#values(keys: Bytes[], visibility: Visibility): Steps<Array<Bytes | undefined>> {
    const values = []
    for (const key of keys) {
      const value = new Bytes(128)
      const found = yield* perform(() => this.#records.read(visibility, undefined, key, value))
      values.push(found ? value : undefined)
    }
    return values
  }

  /** After a restart of the engine, the steps begin again. */
  #run<T>(steps: () => Steps<T>): Promise<T> {
    const local = this.#local
    local.client.scope.checkOpen()
    const operation = local.operationOf<T, T>(Effect.Reads, () => new Procedure(steps()), asIs)
    return operation.run(undefined, local.client.scope.takeCall())
  }
}
