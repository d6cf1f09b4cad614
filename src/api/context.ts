import { Call } from '../storage/records/call.js'
import { ClowderError, invalid } from '../common/errors.js'
import type { Engine } from '../engine/engine.js'
import type { Interrupt } from '../runtime/memory/driver.js'
import { nap } from '../runtime/memory/region.js'
import type { Procedure } from '../runtime/memory/wait.js'
import type { TxnSettings } from '../regions/txn/txn.js'
import type { EnvironmentOptions } from './types/index.js'
import type { Session } from './session.js'

const DEFAULT_LOCK_TIMEOUT_MS = 30_000
/** The reusable call is replaced once a large value has made its buffer this big. */
const MAX_REUSED_BYTES = 1024 * 1024
const MAX_BACK_OFF_MS = 8

/** Something that `close` must end: an open transaction. */
export interface Closable {
  /** Its index in the context's list. */
  place: number
  abandon(): Promise<void>
}

/** What everything opened through one environment handle shares. */
export class Context {
  readonly session: Session
  readonly engine: Engine
  readonly readOnly: boolean
  readonly txnTimeoutMs: number
  /** For a transaction that sets nothing. */
  readonly defaults: TxnSettings
  readonly open: Closable[] = []
  isClosed = false
  /** The async calls that `close` waits for. */
  private calls = 0
  private onCallsEnded: (() => void) | undefined = undefined
  /** How many calls wait under each signal. They share a listener, since Node warns of a leak past ten. */
  private readonly signals = new Map<AbortSignal, number>()
  private readonly wake = (): void => this.engine.driver.sleeper.pollSoon()
  private call: Call | undefined = undefined

  constructor(session: Session, options: EnvironmentOptions) {
    this.session = session
    this.engine = session.engine
    this.readOnly = options.readOnly ?? false
    this.txnTimeoutMs = options.txnTimeoutMs ?? 0
    this.defaults = {
      isolation: 'serializable',
      durability: options.durability ?? 'sync',
      noWait: false,
      lockTimeoutMs: options.lockTimeoutMs ?? DEFAULT_LOCK_TIMEOUT_MS,
      deadlineMs: Infinity,
      name: undefined,
    }
  }

  checkOpen(): void {
    if (this.isClosed) throw closed()
  }

  checkWritable(): void {
    if (this.readOnly) throw new ClowderError('EACCES', 'the environment was opened with readOnly')
  }

  /**
   * Before a blocking transaction. Once every lock passes to a thread that is asleep, each transaction costs a wake-up,
   * and only fewer takers end that convoy. So a thread that has just been in one naps while half the rest still wait.
   */
  backOff(): void {
    const { locks, transactions } = this.engine
    if (!locks.waits.wasInConvoy() || this.open.length > 0) return
    const { waiters } = locks.table
    if (waiters > 0 && 2 * waiters >= transactions.table.active) nap(Math.random() * MAX_BACK_OFF_MS)
  }

  /** Runs a step that waits for nothing but, at worst, a restart. */
  step<T>(work: () => T): T {
    this.checkOpen()
    return this.engine.driver.callAnew(work, undefined)
  }

  /** Nobody else uses the result until it is given back, not even a getter that runs while a value is encoded. */
  takeCall(): Call {
    const call = this.call ?? new Call()
    this.call = undefined
    return call
  }

  giveBack(call: Call): void {
    call.txn = undefined
    if (call.value.buffer.length <= MAX_REUSED_BYTES) this.call = call
  }

  /** Awaits a procedure. An aborted `signal` wakes it, so that it sees its interrupt. */
  await<T>(procedure: Procedure<T>, interrupt?: Interrupt, signal?: AbortSignal): Promise<T> {
    const { driver } = this.engine
    if (!signal) return driver.await(procedure, interrupt)
    this.countListener(signal, 1)
    return driver.await(procedure, interrupt).finally(() => this.countListener(signal, -1))
  }

  /** An interrupt for a call outside any transaction: its signal, or this handle's closing. */
  interruptOf(signal: AbortSignal | undefined): Interrupt {
    const isClosed = (): boolean => this.isClosed
    return {
      get aborted() {
        return isClosed() || signal?.aborted === true
      },
      get reason() {
        return signal?.aborted ? (signal.reason as unknown) : closed()
      },
    }
  }

  /** A result for an async call that did not have to wait, held back now and then so that timers run. */
  resolved<T>(value: T): Promise<T> {
    const turn = this.engine.driver.turnIfDue()
    return turn ? turn.then(() => value) : Promise.resolve(value)
  }

  /** Makes `close` wait for a call. Its failure still reaches the caller, or counts as unhandled. */
  track<T>(call: Promise<T>): Promise<T> {
    this.beginCall()
    return call.finally(() => this.endCall())
  }

  beginCall(): void {
    this.calls++
  }

  endCall(): void {
    if (--this.calls === 0) this.onCallsEnded?.()
  }

  /** For `close` alone. */
  async awaitCalls(): Promise<void> {
    while (this.calls > 0) await new Promise<void>((resolve) => (this.onCallsEnded = resolve))
  }

  register(closable: Closable): void {
    closable.place = this.open.push(closable) - 1
  }

  unregister(closable: Closable): void {
    const last = this.open.pop()!
    if (last === closable) return
    this.open[closable.place] = last
    last.place = closable.place
  }

  private countListener(signal: AbortSignal, change: number): void {
    const count = (this.signals.get(signal) ?? 0) + change
    if (count > 0) {
      this.signals.set(signal, count)
      signal.addEventListener('abort', this.wake)
    } else {
      this.signals.delete(signal)
      signal.removeEventListener('abort', this.wake)
    }
  }
}

const closed = (): ClowderError => invalid('this environment handle has been closed')
