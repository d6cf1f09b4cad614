// `getStream` and `putStream`: values of any size, a chunk at a time.
import { Readable } from 'node:stream'
import { appendBytes } from '../common/codecs/raw.js'
import { isBytes } from '../common/codecs/shapes.js'
import { invalid } from '../common/errors.js'
import { describeValue, quote } from '../common/printable.js'
import type { Call } from '../storage/records/call.js'
import { pieceBytesOf } from '../storage/records/overflow-layout.js'
import type { BackendTransaction, BackendValueWriter } from './backend.js'
import type { OpenDatabase } from './open-database.js'
import { MAX_VALUE_BYTES } from './record-codec.js'

const WRITE_CHUNK_BYTES = 256 * 1024

/** Streams and iterators that `putStream` has read. Read again, they would seem empty and not fail. */
const spentSources = new WeakSet<object>()

/** A whole number of a large value's pieces. */
export const writeChunkBytes = (pageBytes: number): number =>
  Math.ceil(WRITE_CHUNK_BYTES / pieceBytesOf(pageBytes)) * pieceBytesOf(pageBytes)

export function checkStreamable({ descriptor }: OpenDatabase, method: string): void {
  const { name, valueEncoding, duplicates, renumber, recordLength } = descriptor
  if (valueEncoding !== 'binary') {
    throw invalid(`${method} needs a database with valueEncoding 'binary', and ${quote(name)} has '${valueEncoding}'`)
  }
  const obstacle = duplicates ? 'duplicates' : renumber ? 'renumber' : recordLength ? 'a recordLength' : undefined
  if (obstacle) throw invalid(`${method} needs a database without ${obstacle}, which ${quote(name)} has`)
}

/** The call has the key. `end` is inclusive. */
export async function openValueStream(
  database: OpenDatabase,
  txn: BackendTransaction | undefined,
  call: Call,
  { start = 0, end = Infinity }: { start?: number; end?: number },
): Promise<Readable | undefined> {
  if (start > end) throw invalid(`getStream's start, ${start}, is after its end, ${end}`)
  const reader = await database.backend.openValue(txn, call)
  if (!reader) return undefined
  const stop = Math.min(reader.length, end + 1)
  let position = start
  const pushNext = async (stream: Readable): Promise<void> => {
    database.scope.checkOpen()
    txn?.checkUsable()
    const chunk = await reader.read(position, stop)
    position += chunk.length
    if (position >= stop) reader.close()
    stream.push(chunk)
  }
  return new Readable({
    read() {
      if (position >= stop) this.push(null)
      else pushNext(this).catch((error: unknown) => this.destroy(error as Error))
    },
    destroy(error, done) {
      reader.close()
      done(error)
    },
  })
}

/** One `putStream`. It touches the database only once the source has filled a chunk, or has ended. */
export class ValueUpload {
  private readonly database: OpenDatabase
  private readonly writer: BackendValueWriter
  /** Has the key and the options, and collects the bytes that have not been written yet. */
  private readonly call: Call
  private txn: BackendTransaction | undefined
  private ownTxn: BackendTransaction | undefined = undefined
  private length = 0

  constructor(database: OpenDatabase, txn: BackendTransaction | undefined, call: Call) {
    this.database = database
    this.writer = database.backend.valueWriter()
    this.call = call
    this.txn = txn
  }

  /** False if the record exists and may not be overwritten. `put` stores a value that has not filled a chunk. */
  async run(source: unknown, put: () => Promise<void>): Promise<boolean> {
    if (!isChunkSource(source)) {
      throw invalid(`putStream takes a stream or another iterable of Uint8Arrays, not ${describeValue(source)}`)
    }
    spend(source)
    try {
      for await (const chunk of source) await this.take(chunk)
      this.checkUsable()
      if (this.length === this.call.value.length) return await put().then(() => true)
      const isStored = await this.writer.finish(this.txn!, this.call)
      await (isStored ? this.ownTxn?.commit() : this.ownTxn?.abort())
      return isStored
    } catch (error) {
      if (this.ownTxn?.canEnd) await this.ownTxn.abort()
      throw error
    }
  }

  private async take(chunk: unknown): Promise<void> {
    if (!isBytes(chunk)) throw invalid(`putStream's source gave ${describeValue(chunk)}, and must give Uint8Arrays`)
    if (this.length + chunk.length > MAX_VALUE_BYTES) {
      throw invalid(`putStream's source has more than ${MAX_VALUE_BYTES} bytes, the limit of a value`)
    }
    const { chunkBytes } = this.writer
    for (let done = 0; done < chunk.length;) {
      if (this.call.value.length === chunkBytes) await this.flush()
      const part = chunk.subarray(done, done + chunkBytes - this.call.value.length)
      appendBytes(part, this.call.value)
      done += part.length
      this.length += part.length
    }
  }

  private async flush(): Promise<void> {
    this.checkUsable()
    this.txn ??= this.ownTxn = this.database.beginOwn('putStream')
    await this.writer.append(this.txn, this.call)
    this.call.value.length = 0
  }

  private checkUsable(): void {
    this.database.scope.checkOpen()
    this.txn?.checkUsable()
  }
}

function spend(source: object): void {
  if (spentSources.has(source)) {
    throw invalid(
      "putStream has already read this source, perhaps in an earlier attempt of the transaction. Open the source inside the transaction's function, or give the transaction { retries: 0 }.",
    )
  }
  if ('next' in source || 'pipe' in source || 'getReader' in source) spentSources.add(source)
}

function isChunkSource(source: unknown): source is AsyncIterable<unknown> | Iterable<unknown> {
  if (typeof source !== 'object' || source === null || isBytes(source)) return false
  return Symbol.asyncIterator in source || Symbol.iterator in source
}
