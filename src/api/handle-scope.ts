import { ClowderError, invalid } from '../common/errors.js'
import type { ConfiguredOptions } from '../common/options/db-config.js'
import { WayOut } from '../regions/lock/way-out.js'
import type { TxnSettings } from '../regions/txn/txn.js'
import { Call, Expiry } from '../storage/records/call.js'
import { BackendUsers } from './backend-users.js'

const DEFAULT_LOCK_TIMEOUT_MS = 30_000
/** The reusable call is replaced once a large value has made its buffer this big. */
const MAX_REUSED_BYTES = 4 * 1024 * 1024
/** Calls that waited together are kept too, while they are small. A new one costs more than a get. */
const MAX_SPARE_CALLS = 256
const MAX_SPARE_BYTES = 16 * 1024

export const handleClosed = (): ClowderError => invalid('this environment handle has been closed')

/** The options and the lifetime of one environment handle. Everything opened through that handle shares them. */
export class HandleScope {
  /** The same object for all handles that may use each other's transactions. */
  readonly environment: object
  readonly readOnly: boolean
  readonly isAmbient: boolean
  readonly isShared: boolean
  readonly txnTimeoutMs: number
  /** For a write with no transaction. */
  readonly defaults: TxnSettings
  /** For a transaction that sets nothing. */
  readonly txnDefaults: TxnSettings
  isClosed = false
  /** Set until the handle has begun to forward its writes. `begin` then gives it a backend that does. */
  forwarding: { readonly site: { readonly forwardsWrites: boolean }; begin(): void } | undefined = undefined
  readonly backendUsers = new BackendUsers()
  /** The async calls that `close` waits for. */
  private calls = 0
  private onCallsEnded: (() => void) | undefined = undefined
  private callsEnded: Promise<void> | undefined = undefined
  private call: Call | undefined = undefined
  private readonly spareCalls: Call[] = []

  constructor(environment: object, options: ConfiguredOptions) {
    this.environment = environment
    this.readOnly = options.readOnly ?? false
    this.isAmbient = options.ambient ?? false
    this.isShared = options.shared ?? false
    this.txnTimeoutMs = options.txnTimeoutMs ?? 0
    this.defaults = {
      isolation: 'serializable',
      durability: options.durability ?? 'sync',
      noWait: options.noWait ?? false,
      lockTimeoutMs: options.lockTimeoutMs ?? DEFAULT_LOCK_TIMEOUT_MS,
      deadlineMs: Infinity,
      name: undefined,
      wayOut: this.isAmbient ? WayOut.AmbientLoneWrite : WayOut.LoneWrite,
    }
    this.txnDefaults = { ...this.defaults, isolation: options.isolation ?? 'serializable', wayOut: WayOut.Transaction }
  }

  checkOpen(): void {
    if (this.isClosed) throw handleClosed()
  }

  checkWritable(): void {
    if (this.readOnly) throw new ClowderError('EACCES', 'the environment was opened with readOnly')
    this.followSite()
  }

  /** Before a call that may write picks its backend. Any thread may have joined the site with `forwardWrites`. */
  followSite(): void {
    const { forwarding } = this
    if (forwarding === undefined || !forwarding.site.forwardsWrites || this.isClosed) return
    this.forwarding = undefined
    forwarding.begin()
  }

  /** Nobody else uses the result until it is given back, not even a getter that runs while a value is encoded. */
  takeCall(forUpdate = false): Call {
    const call = this.call ?? this.spareCalls.pop() ?? new Call()
    this.call = undefined
    call.forUpdate = forUpdate
    call.noOverwrite = call.skipsValue = false
    call.expiresAt = Expiry.Never
    return call
  }

  giveBack(call: Call): void {
    call.txn = call.snapshot = call.edit = undefined
    const bytes = call.value.buffer.length + call.key.buffer.length
    if (this.call === undefined) this.call = bytes <= MAX_REUSED_BYTES ? call : undefined
    else if (bytes <= MAX_SPARE_BYTES && this.spareCalls.length < MAX_SPARE_CALLS) this.spareCalls.push(call)
  }

  /** Makes `close` wait for a call. Its failure still reaches the caller, or counts as unhandled. */
  track<T>(call: Promise<T>): Promise<T> {
    const tracked = call.finally(() => this.endCall())
    this.calls++
    return tracked
  }

  beginCall(): void {
    this.calls++
  }

  endCall(): void {
    if (--this.calls === 0) this.onCallsEnded?.()
  }

  /** For `close`. */
  async awaitCalls(): Promise<void> {
    while (this.calls > 0) {
      await (this.callsEnded ??= new Promise<void>((resolve) => (this.onCallsEnded = resolve)))
      this.callsEnded = undefined
    }
  }
}
