import { nowMs } from '../runtime/clock.js'
import type { Call } from '../storage/records/call.js'
import { ClowderError, codeOf } from '../common/errors.js'
import { quote } from '../common/printable.js'
import type { Queue } from '../storage/methods/queue.js'
import { Topic } from '../runtime/memory/control-layout.js'
import { perform, Procedure, until, Wait, type Outcome, type Steps } from '../runtime/memory/wait.js'
import type { ConsumeOptions, Entry } from './types/index.js'
import type { ActiveTxn } from './active-txn.js'
import { Effect, type Operation } from './runner.js'
import type { Store } from './store.js'

type Found = Entry<unknown, unknown> | undefined

const deadlineOf = ({ wait, timeoutMs }: ConsumeOptions): number =>
  !wait ? -Infinity : timeoutMs === undefined ? Infinity : nowMs() + timeoutMs

const isPast = (deadlineMs: number): boolean => deadlineMs !== Infinity && nowMs() >= deadlineMs

function ignoreRestart(error: unknown): void {
  if (codeOf(error) !== 'DB_RESTARTED') throw error
}

/** A queue handle's `consume`. Outside a transaction it waits between tries, and so holds nothing while it does. */
export class Consumer {
  private readonly store: Store
  private readonly queue: Queue
  private readonly alone: Operation<boolean, Found>
  /** The queue's news from before the last try, outside a transaction, that found nothing. */
  private emptyAt = 0
  /** The async callers that wait outside a transaction. Only the first wakes, so a record costs one try however many. */
  private readonly line = new Set<object>()
  private first: object | undefined = undefined

  constructor(store: Store, queue: Queue) {
    this.store = store
    this.queue = queue
    this.alone = store.operation(
      Effect.Writes,
      (call) => this.try(call),
      (found, call) => store.entryOf(found, call),
    )
  }

  consumeSync(active: ActiveTxn | undefined, options: ConsumeOptions): Found {
    const store = this.store
    const deadlineMs = deadlineOf(options)
    options.signal?.throwIfAborted()
    if (active) return store.runner.runSync(this.inTransaction(deadlineMs, undefined), active, store.newCall(active))
    for (;;) {
      const entry = store.runner.runSync(this.alone, undefined, store.newCall(undefined))
      if (entry || isPast(deadlineMs)) return entry
      try {
        store.context.engine.driver.block(new Procedure(this.sleep(() => this.hasNews, deadlineMs)))
      } catch (error) {
        ignoreRestart(error)
      }
    }
  }

  async consume(active: ActiveTxn | undefined, options: ConsumeOptions): Promise<Found> {
    const { context, runner } = this.store
    const { signal } = options
    const deadlineMs = deadlineOf(options)
    signal?.throwIfAborted()
    if (!active) return context.track(this.consumeAlone(deadlineMs, signal))
    const wake = (): void => context.engine.driver.sleeper.pollSoon()
    signal?.addEventListener('abort', wake)
    try {
      return await runner.run(this.inTransaction(deadlineMs, signal), active, this.store.newCall(active))
    } finally {
      signal?.removeEventListener('abort', wake)
    }
  }

  private get hasNews(): boolean {
    return this.queue.news !== this.emptyAt
  }

  private async consumeAlone(deadlineMs: number, signal: AbortSignal | undefined): Promise<Found> {
    const store = this.store
    const { context } = store
    const ticket = {}
    const isOurTurn = (): boolean => this.first === ticket && this.hasNews
    for (;;) {
      const entry = await store.runner.run(this.alone, undefined, store.newCall(undefined), signal)
      if (entry || isPast(deadlineMs)) return entry
      this.line.add(ticket)
      this.first ??= ticket
      try {
        await context.await(new Procedure(this.sleep(isOurTurn, deadlineMs)), context.interruptOf(signal), signal)
      } catch (error) {
        ignoreRestart(error)
      } finally {
        this.line.delete(ticket)
        this.first = this.line.values().next().value
        context.engine.driver.sleeper.pollSoon()
      }
    }
  }

  /** A try that fails in a later step notes nothing, which only costs its caller another. */
  private try(call: Call): Outcome<boolean> {
    const { news } = this.queue
    const outcome = this.queue.consume(call)
    if (outcome === false) this.emptyAt = news
    return outcome
  }

  /** The wait is part of the operation, so that the transaction's later calls stay behind it and its abort ends it. */
  private inTransaction(deadlineMs: number, signal: AbortSignal | undefined): Operation<boolean, Found> {
    const store = this.store
    const isCalledOff = (): boolean => signal?.aborted === true || store.context.isClosed
    const finish = (found: boolean, call: Call): Found => {
      if (!found) signal?.throwIfAborted()
      if (!found) store.context.checkOpen()
      return store.entryOf(found, call)
    }
    return store.operation(
      Effect.Writes,
      (call) => new Procedure(this.keepTrying(call, deadlineMs, isCalledOff)),
      finish,
    )
  }

  private *keepTrying(call: Call, deadlineMs: number, isCalledOff: () => boolean): Steps<boolean> {
    const queue = this.queue
    const txn = call.txn!
    while (!isCalledOff()) {
      const { news } = queue
      if (yield* perform(() => queue.consume(call))) return true
      if (isPast(deadlineMs)) break
      if (isPast(txn.deadlineMs)) {
        const name = quote(queue.descriptor.name)
        throw new ClowderError(
          'DB_LOCK_TIMEOUT',
          `transaction ${txn.id} timed out while it waited for a record in ${name}`,
        )
      }
      yield* this.sleep(() => queue.news !== news || isCalledOff(), Math.min(deadlineMs, txn.deadlineMs))
    }
    return false
  }

  private sleep(isOver: () => boolean, deadlineMs: number): Steps<void> {
    const { storage, descriptor } = this.queue
    const wait = new Wait(() => isOver() || !storage.pool.files.isLive(descriptor.fileId), Topic.Queues)
    wait.deadlineMs = deadlineMs
    wait.cancel = () => undefined
    return until(wait)
  }
}
