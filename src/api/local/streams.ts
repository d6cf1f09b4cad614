import { Bytes } from '../../common/bytes.js'
import { corrupt, invalid } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import type { Snapshot } from '../../regions/txn/snapshots.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import { perform, Procedure, type Steps } from '../../runtime/memory/wait.js'
import type { AccessMethod } from '../../storage/methods/access-method.js'
import { Call } from '../../storage/records/call.js'
import { StreamedValue, type OverflowRef } from '../../storage/records/overflow-layout.js'
import { asIs, type BackendValueReader, type BackendValueWriter } from '../backend.js'
import { writeChunkBytes } from '../streams.js'
import type { ActiveTxn } from './active-txn.js'
import { Effect, type OperationSource } from './operation.js'
import { releaseWhenForgotten } from './scan.js'

const READ_CHUNK_BYTES = 64 * 1024

/** A call like the given one. An operation takes its call over, and this leaves the original to its owner. */
const withValue = (call: Call, value: Bytes): Call => Object.assign(new Call(), call, { value })

/** Reads one value. A snapshot or the transaction's lock keeps its pieces from being freed meanwhile. */
export class LocalValueReader implements BackendValueReader {
  private readonly source: OperationSource
  private readonly method: AccessMethod
  private readonly active: ActiveTxn | undefined
  private readonly value = new StreamedValue()
  private readonly visibility: Visibility
  private ownSnapshot: Snapshot | undefined = undefined

  private constructor(source: OperationSource, method: AccessMethod, active: ActiveTxn | undefined, call: Call) {
    const { client } = source
    const txn = active?.txn
    this.source = source
    this.method = method
    this.active = active
    if (txn && (txn.locksReads || call.forUpdate || txn.visibility.snapshot)) {
      this.visibility = method.file.records.readingOf(txn, call.forUpdate).visibility
    } else {
      call.snapshot = this.visibility = client.step(() => client.engine.transactions.takeSnapshot(txn))
      this.ownSnapshot = this.visibility.snapshot!
      releaseWhenForgotten(this, client.engine, this.ownSnapshot)
    }
  }

  static async open(
    source: OperationSource,
    method: AccessMethod,
    active: ActiveTxn | undefined,
    call: Call,
  ): Promise<LocalValueReader | undefined> {
    const reader = new LocalValueReader(source, method, active, call)
    const { value } = reader
    let isFound = false
    try {
      isFound = await source
        .operationOf(Effect.Reads, (call) => method.get(withValue(call, value)), asIs)
        .run(active, call)
      return isFound ? reader : undefined
    } finally {
      if (!isFound || !value.ref) reader.close()
    }
  }

  get length(): number {
    return (this.value.ref ?? this.value).length
  }

  async read(start: number, stop: number): Promise<Buffer> {
    const { ref } = this.value
    if (!ref) return this.value.buffer.subarray(start, stop)
    const step = (): Procedure<Buffer> => new Procedure(this.readChunk(ref, start, stop))
    return this.source.operationOf(Effect.Reads, step, asIs).run(this.active, this.source.client.scope.takeCall())
  }

  close(): void {
    if (this.ownSnapshot) this.source.client.engine.transactions.snapshots.release(this.ownSnapshot)
    this.ownSnapshot = undefined
  }

  private *readChunk(ref: OverflowRef, start: number, stop: number): Steps<Buffer> {
    const { records, descriptor } = this.method.file
    const { overflow } = records
    const { snapshot } = this.visibility
    const first = Math.floor(start / overflow.pieceBytes)
    const end = overflow.piecesIn(Math.min(stop, start + READ_CHUNK_BYTES))
    const out = new Bytes(0)
    const check = (): void => {
      records.checkLive(snapshot && 'DB_SNAPSHOT_TOO_OLD')
      if (snapshot) records.storage.transactions.snapshots.check(snapshot)
    }
    if (yield* overflow.read(this.visibility, ref, out, check, first, end)) {
      const offset = first * overflow.pieceBytes
      return out.content().subarray(start - offset, stop - offset)
    }
    if (this.active?.txn.root.revision) {
      throw invalid("this stream's own transaction has replaced its value. Read the stream to its end first.")
    }
    throw corrupt(`a large value in ${quote(descriptor.name)} lacks a piece`)
  }
}

/**
 * Writes a value's pieces before its record. They carry a discard mark until the record is written, so the purge frees
 * them if the transaction commits without it.
 */
export class LocalValueWriter implements BackendValueWriter {
  readonly chunkBytes: number
  private readonly source: OperationSource
  private readonly method: AccessMethod
  private readonly ref: OverflowRef = { id: 0, length: 0 }

  constructor(source: OperationSource, method: AccessMethod) {
    this.chunkBytes = writeChunkBytes(method.file.descriptor.pageSize)
    this.source = source
    this.method = method
  }

  append(active: ActiveTxn, call: Call): Promise<void> {
    return this.run(active, call, (call) => this.writeChunk(call))
  }

  finish(active: ActiveTxn, call: Call): Promise<boolean> {
    return this.run(active, call, (call) => this.writeRecord(call))
  }

  private async run<T>(active: ActiveTxn, call: Call, work: (call: Call) => Steps<T>): Promise<T> {
    const step = ({ txn }: Call): Procedure<T> => new Procedure(work(Object.assign(call, { txn })))
    return this.source.operationOf(Effect.Writes, step, asIs).run(active, active.scope.takeCall())
  }

  private *writeChunk({ txn, key, value }: Call): Steps<void> {
    const { records } = this.method.file
    const { overflow } = records
    const { ref } = this
    const begin = (): void => {
      records.lock(txn!, key, Mode.Write)
      ref.id = records.storage.transactions.table.takeBlobId()
      overflow.mark(txn!, ref.id)
    }
    if (ref.length === 0) yield* perform(begin)
    yield* overflow.write(txn!, ref.id, value, overflow.piecesIn(ref.length))
    ref.length += value.length
  }

  private *writeRecord(call: Call): Steps<boolean> {
    yield* this.writeChunk(call)
    const value = Object.assign(new StreamedValue(), { ref: this.ref })
    if (!(yield* perform(() => this.method.put(withValue(call, value))))) return false
    yield* perform(() => this.method.file.records.overflow.unmark(call.txn!, this.ref.id))
    return true
  }
}
