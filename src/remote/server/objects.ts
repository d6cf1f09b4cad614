// What a session holds on the server, each under the number that its client has given it.
import { isDeepStrictEqual } from 'node:util'
import type { BackendConsumer } from '../../api/backend.js'
import type { ActiveTxn } from '../../api/local/active-txn.js'
import { LocalBackend } from '../../api/local/backend.js'
import { LocalDatabase } from '../../api/local/database.js'
import type { LocalSequences } from '../../api/local/sequences.js'
import { OpenDatabase } from '../../api/open-database.js'
import { RecordCodec } from '../../api/record-codec.js'
import type { ThreadMembership } from '../../api/thread-membership.js'
import type { EnvironmentOptions } from '../../api/types/index.js'
import { Bytes } from '../../common/bytes.js'
import { invalid } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { maxKeyBytes } from '../../storage/btree/node-layout.js'
import { NUMBER_KEY_BYTES } from '../../storage/btree/number-key.js'
import { descriptorOf, indexPageBytes, SEQUENCES, type Descriptor } from '../../storage/records/descriptor.js'
import { copyPart, malformed } from '../frames.js'
import { TxnFlag } from '../protocol.js'
import { ReceiptedWrites } from './receipts.js'

export interface ServedObject {
  /** When the client has no more use for it, or the session ends. */
  release(): void
}

/** One of the client's environment handles. */
export class ServedHandle {
  readonly backend: LocalBackend
  readonly writes: ReceiptedWrites
  sequences: LocalSequences | undefined = undefined
  private closing: Promise<void> | undefined = undefined

  constructor(membership: ThreadMembership, options: EnvironmentOptions) {
    this.backend = new LocalBackend(membership, options, async () => {})
    this.writes = new ReceiptedWrites(this.backend.client)
  }

  close(): Promise<void> {
    this.backend.scope.isClosed = true
    return (this.closing ??= this.backend.close())
  }

  /** The engine's own descriptor, if the client's is of a database or an index that exists. */
  descriptorLike(given: object): Descriptor | undefined {
    const { client } = this.backend
    const { fileId } = given as Partial<Descriptor>
    if (!Number.isInteger(fileId)) throw malformed('a database has no file')
    const present = client.step(() => descriptorOf(client.engine.pool.files, fileId!))
    return isDeepStrictEqual(present, JSON.parse(JSON.stringify(given))) ? present : undefined
  }
}

/** A database as its calls use it. The client has encoded keys and values, and the engine trusts their shape. */
export class UsedDatabase {
  readonly handle: ServedHandle
  readonly descriptor: Descriptor
  readonly local: LocalDatabase
  private readonly raw: RecordCodec
  /** Whether any bytes of a fitting length are a key. */
  private readonly takesAnyKey: boolean
  private open: OpenDatabase | undefined = undefined
  private queueConsumer: BackendConsumer<Bytes[]> | undefined = undefined

  constructor(handle: ServedHandle, descriptor: Descriptor, readOnly: boolean) {
    this.handle = handle
    this.descriptor = descriptor
    this.local = new LocalDatabase(handle.backend.client, handle.writes, descriptor, readOnly)
    this.raw = new RecordCodec(descriptor, true)
    this.takesAnyKey = descriptor.type === 'btree' && this.raw.format.isPlain
  }

  /** With its encodings, for the one call that decodes a value here. */
  get decoding(): OpenDatabase {
    return (this.open ??= new OpenDatabase(this.handle.backend, this.descriptor, false, false))
  }

  /** Encoding it again checks its length, and makes sure of the hash or the record number that it stands for. */
  takeKey(part: Buffer, out: Bytes, isStored: boolean): Bytes {
    if (this.takesAnyKey && part.length > 0 && part.length <= this.raw.format.maxBytes) return copyPart(part, out)
    return this.raw.encodeKey(this.raw.keys.decode(part, 0, part.length), out, isStored)
  }

  takeValue(part: Buffer, out: Bytes): void {
    const { recordLength = Infinity } = this.descriptor
    if (part.length > recordLength) throw malformed('a value is longer than its recordLength')
    copyPart(part, out)
  }

  /** One for all the handle's callers, so that they wait in one line. */
  get consumer(): BackendConsumer<Bytes[]> {
    return (this.queueConsumer ??= this.local.consumer((found, { key, value }) =>
      found ? [key.clone(), value.clone()] : undefined,
    ))
  }

  /** A bound is only compared, so any bytes will do that are not much longer than a key. */
  checkBound(part: Buffer, isOfIndex: boolean): Bytes {
    const { type, pageSize } = this.descriptor
    const isNumber = !isOfIndex && (type === 'recno' || type === 'queue')
    const maxBytes = maxKeyBytes(isOfIndex ? indexPageBytes(this.descriptor) : pageSize)
    const fits = isNumber ? part.length === NUMBER_KEY_BYTES : part.length <= 2 * maxBytes
    if (!fits || (type === 'hash' && !isOfIndex)) throw malformed('a bound is of the wrong size')
    return Bytes.from(part)
  }

  checkPlace(place: Bytes): Bytes {
    if (!this.raw.isPlace(place)) throw malformed('a place is of the wrong size')
    return place
  }
}

/** A client's handle on a database. It is checked at its first use, since another owner may have removed it. */
export class ServedDatabase {
  private readonly handle: ServedHandle
  private readonly given: object
  private readonly readOnly: boolean
  private used: UsedDatabase | undefined = undefined

  constructor(handle: ServedHandle, given: object, readOnly: boolean) {
    this.handle = handle
    this.given = given
    this.readOnly = readOnly
  }

  use(): UsedDatabase {
    this.handle.backend.scope.checkOpen()
    if (this.used) return this.used
    const descriptor = this.handle.descriptorLike(this.given)
    if (!descriptor || descriptor.index || descriptor.name === SEQUENCES) {
      const name = quote(String((this.given as Descriptor).name))
      throw invalid(`${name} has been removed or replaced. Call openDatabase again.`)
    }
    return (this.used = new UsedDatabase(this.handle, descriptor, this.readOnly))
  }
}

export class ServedTxn {
  readonly number: number
  readonly active: ActiveTxn
  readonly parent: ServedTxn | undefined
  children: Set<ServedTxn> | undefined = undefined

  constructor(number: number, active: ActiveTxn, parent: ServedTxn | undefined) {
    this.number = number
    this.active = active
    this.parent = parent
    if (parent) (parent.children ??= new Set()).add(this)
  }

  get flags(): number {
    const { active } = this
    return (
      (active.hasFailed ? TxnFlag.HasFailed : 0) |
      (active.wasRestarted ? TxnFlag.WasRestarted : 0) |
      (active.isResolved ? TxnFlag.HasEnded : 0)
    )
  }
}
