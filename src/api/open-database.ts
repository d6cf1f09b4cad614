import { ClowderError } from '../common/errors.js'
import { quote } from '../common/printable.js'
import type { Call } from '../storage/records/call.js'
import type { Descriptor } from '../storage/records/descriptor.js'
import { enclosingTransaction } from './ambient.js'
import type { Backend, BackendDatabase, BackendTransaction } from './backend.js'
import type { BackendUser } from './backend-users.js'
import type { HandleScope } from './handle-scope.js'
import { RecordCodec } from './record-codec.js'
import { planBeginning, TransactionHandle } from './transaction.js'
import type { InTxn } from './types/index.js'

/** A call's transaction, named or ambient, once it and the handle are known to be usable. */
export function transactionOf(scope: HandleScope, { txn }: InTxn): BackendTransaction | undefined {
  scope.checkOpen()
  if (txn === null || (txn === undefined && !scope.isAmbient)) return undefined
  const found = txn ? TransactionHandle.backendOf(txn, scope) : enclosingTransaction(scope, 'txn')
  found?.checkUsable()
  // Another handle's transaction may run on the master, before this one has had a reason to look.
  if (found && found.scope !== scope) scope.followSite()
  return found
}

/** What a database handle shares with its cursors and ranges: the backend, the encodings and the checks. */
export class OpenDatabase implements BackendUser<Backend> {
  readonly scope: HandleScope
  readonly descriptor: Descriptor
  backend: BackendDatabase
  readonly codec: RecordCodec
  onNewBackend: () => void = () => {}
  private environment: Backend
  private readonly readOnly: boolean

  constructor(backend: Backend, descriptor: Descriptor, readOnly: boolean, isRaw: boolean) {
    this.scope = backend.scope
    this.descriptor = descriptor
    this.backend = backend.database(descriptor, readOnly)
    this.codec = new RecordCodec(descriptor, isRaw)
    this.environment = backend
    this.readOnly = readOnly
    if (this.scope.forwarding) this.scope.backendUsers.add(this)
  }

  useBackend(backend: Backend): void {
    this.environment = backend
    this.backend = backend.database(this.descriptor, this.readOnly)
    this.onNewBackend()
  }

  transactionOf(options: InTxn): BackendTransaction | undefined {
    return transactionOf(this.scope, options)
  }

  /** For a write of several operations whose caller has given no transaction. */
  beginOwn(name: string): BackendTransaction {
    return this.environment.begin(planBeginning(this.scope, { isolation: 'serializable', name }))
  }

  get isReadOnly(): boolean {
    return this.readOnly || this.scope.readOnly
  }

  checkWritable(txn: BackendTransaction | undefined): void {
    this.scope.checkWritable()
    txn?.scope.checkWritable()
    if (this.readOnly) throw new ClowderError('EACCES', `${quote(this.descriptor.name)} was opened with readOnly`)
  }

  /** Outside a transaction there is no lock to keep, so `forUpdate` means nothing there. */
  newCall(txn: BackendTransaction | undefined, forUpdate = false): Call {
    return this.scope.takeCall(forUpdate && txn !== undefined)
  }
}
