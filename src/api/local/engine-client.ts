import { AbortListeners } from '../../common/abort-listeners.js'
import type { Engine } from '../../engine/engine.js'
import type { Trace } from '../../observe/recorder/trace.js'
import { Waits } from '../../regions/txn/group-layout.js'
import { StepMode, type Interrupt } from '../../runtime/memory/driver.js'
import type { Procedure } from '../../runtime/memory/wait.js'
import { handleClosed, type HandleScope } from '../handle-scope.js'
import type { ThreadMembership } from '../thread-membership.js'
import type { Durability } from '../types/index.js'
import { Admission } from './admission.js'
import { QueuedCommits } from './queued-commits.js'

/** Something that `close` must end: an open transaction. */
export interface Closable {
  /** Its index in the client's list. */
  place: number
  abandon(): Promise<void>
  endIfStranded(): void
}

/** One environment handle's use of the engine: its open transactions, and its waits. */
export class EngineClient {
  readonly membership: ThreadMembership
  readonly engine: Engine
  readonly scope: HandleScope
  readonly open: Closable[] = []
  readonly admission: Admission
  /** As the thread's, but only while the handle is open. */
  readonly onNewEpoch = [(): void => [...this.open].forEach((active) => active.endIfStranded())]
  private readonly enterNewEpoch = (): void => this.onNewEpoch.forEach((forget) => forget())
  private readonly commits: QueuedCommits
  private readonly signals = new AbortListeners()

  constructor(membership: ThreadMembership, scope: HandleScope) {
    this.membership = membership
    this.engine = membership.engine
    this.scope = scope
    this.engine.thread.onNewEpoch.push(this.enterNewEpoch)
    this.commits = QueuedCommits.of(this.engine)
    this.admission = new Admission(this.engine, () => this.open.length === 0)
  }

  /** The engine may outlive the handle, and must not keep it in memory. */
  detach(): void {
    const { onNewEpoch } = this.engine.thread
    const index = onNewEpoch.indexOf(this.enterNewEpoch)
    if (index >= 0) onNewEpoch.splice(index, 1)
  }

  /** Before a blocking transaction. Commits that wait for the disk or for other sites gain by being many at once. */
  awaitTurn(durability: Durability): void {
    const { group, locks, transactions } = this.engine
    if (!locks.turns.isCrowded(transactions.table.active)) return
    if (this.open.length > 0 || durability === 'sync' || group.waits !== Waits.Nothing) return
    locks.turns.take()
  }

  /** Runs a step that waits for nothing but, at worst, a restart. */
  step<T>(work: () => T): T {
    this.scope.checkOpen()
    return this.engine.driver.call(work, undefined, StepMode.Repeatable)
  }

  /** Awaits a procedure. An aborted `signal` wakes it, so that it sees its interrupt. */
  await<T>(procedure: Procedure<T>, interrupt?: Interrupt, signal?: AbortSignal): Promise<T> {
    const { driver } = this.engine
    if (QueuedCommits.takes(procedure)) return this.commits.await(procedure) as Promise<T>
    if (!signal) return driver.run(procedure, interrupt)
    const stopListening = this.onAbort(signal, () => driver.sleeper.nudge(procedure.awaited))
    return driver.run(procedure, interrupt).finally(stopListening)
  }

  /** An interrupt for a call outside any transaction: its signal, or this handle's closing. */
  interruptOf(signal: AbortSignal | undefined): Interrupt {
    const { scope } = this
    return {
      get aborted() {
        return scope.isClosed || signal?.aborted === true
      },
      get reason() {
        return signal?.aborted ? (signal.reason as unknown) : handleClosed()
      },
    }
  }

  /** A result for an async call that did not have to wait, held back now and then so that timers run. */
  resolved<T>(value: T, trace?: Trace): Promise<T> {
    const turn = this.engine.driver.turnIfDue()
    const result = turn ? turn.then(() => value) : Promise.resolve(value)
    trace?.follow(result, turn !== undefined)
    return result
  }

  register(closable: Closable): void {
    closable.place = this.open.push(closable) - 1
  }

  unregister(closable: Closable): void {
    const last = this.open.pop()!
    if (this.open.length === 0) this.admission.noteIdle()
    if (last === closable) return
    this.open[closable.place] = last
    last.place = closable.place
  }

  /** Returns the function that stops listening. */
  onAbort(signal: AbortSignal, callback: () => void): () => void {
    return this.signals.add(signal, callback)
  }
}
