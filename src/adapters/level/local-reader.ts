import { Batch, type Span } from '../../storage/records/span.js'
import { asIs } from '../../api/backend.js'
import { localDatabaseOf } from '../../api/internals.js'
import type { LocalDatabase } from '../../api/local/database.js'
import { Effect } from '../../api/local/operation.js'
import { Bytes } from '../../common/bytes.js'
import type { Keyspace } from '../../storage/records/keyspace.js'
import { perform, Procedure, type Steps } from '../../runtime/memory/wait.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import type { Database } from '../../api/types/index.js'
import { decode, Reader, type Encoded, type Format } from './reader.js'

/** Lookups between two chances for other work to run. */
const LOOKUP_BATCH = 64

/**
 * Reads a database through bare snapshots. Unlike a snapshot transaction, one takes no slot in a shared table, so
 * there may be any number, and it outlives a restart of the engine.
 */
export class LocalReader extends Reader<Visibility> {
  readonly #local: LocalDatabase
  readonly #records: Keyspace

  constructor(database: Database<Buffer, Buffer>) {
    super(database)
    this.#local = localDatabaseOf(database)
    this.#records = this.#local.method.file.records
  }

  takeSnapshot(): Visibility {
    const { client } = this.#local
    return client.step(() => client.engine.transactions.takeSnapshot())
  }

  release({ snapshot }: Visibility): void {
    this.#local.client.engine.transactions.snapshots.release(snapshot!)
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

  /** The snapshot keeps Level's promise that a read sees no later write, even if it has to wait for the disk. */
  async lookUp<T>(
    keys: Encoded[],
    given: Visibility | undefined,
    convert: (value: Bytes) => T,
  ): Promise<Array<T | undefined>> {
    const results: Array<T | undefined> = []
    const encoded = keys.map((key) => this.keyOf(key))
    const visibility = given ?? this.takeSnapshot()
    try {
      while (results.length < keys.length) {
        const some = encoded.slice(results.length, results.length + LOOKUP_BATCH)
        // Converting may throw, as for a value too long for a string, and so must stay outside the engine.
        for (const value of await this.#run(() => this.#values(some, visibility))) results.push(value && convert(value))
      }
      return results
    } finally {
      if (!given) this.release(visibility)
    }
  }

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
