import { StepMode } from '../../runtime/memory/driver.js'
import { nowMs } from '../../runtime/clock.js'
import type { Call } from '../../storage/records/call.js'
import { ClowderError } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import type { Queue } from '../../storage/methods/queue.js'
import { Topic } from '../../runtime/memory/control-layout.js'
import { perform, Procedure, repeatable, until, Wait, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import type { BackendConsumer, Finish } from '../backend.js'
import type { ConsumeOptions } from '../types/index.js'
import type { ActiveTxn } from './active-txn.js'
import type { EngineClient } from './engine-client.js'
import { Effect, type LocalOperation, type OperationSource } from './operation.js'

const deadlineOf = ({ wait, timeoutMs }: ConsumeOptions): number =>
  !wait ? -Infinity : timeoutMs === undefined ? Infinity : nowMs() + timeoutMs

const isPast = (deadlineMs: number): boolean => deadlineMs !== Infinity && nowMs() >= deadlineMs

/** A queue handle's `consume`. Outside a transaction it waits between tries, and so holds nothing while it does. */
export class Consumer<R> implements BackendConsumer<R> {
  private readonly source: OperationSource
  private readonly client: EngineClient
  private readonly finish: Finish<boolean, R | undefined>
  private readonly queue: Queue
  private readonly alone: LocalOperation<boolean, R | undefined>
  /** The queue's news from before the last try, outside a transaction, that found nothing. */
  private emptyAt = 0
  /**
   * The async callers that wait outside a transaction. Only the first wakes, so a record costs one try however many.
   */
  private readonly line = new Set<object>()
  private first: object | undefined = undefined

  constructor(source: OperationSource, queue: Queue, finish: Finish<boolean, R | undefined>) {
    this.source = source
    this.client = source.client
    this.finish = finish
    this.queue = queue
    this.alone = source.operationOf(Effect.Writes, (call) => this.try(call), finish)
  }

  consumeSync(active: ActiveTxn | undefined, options: ConsumeOptions): R | undefined {
    const { engine, scope } = this.client
    const deadlineMs = deadlineOf(options)
    options.signal?.throwIfAborted()
    if (active) return this.inTransaction(deadlineMs, undefined).runSync(active, scope.takeCall())
    for (;;) {
      const entry = this.alone.runSync(undefined, scope.takeCall())
      if (entry || isPast(deadlineMs)) return entry
      engine.driver.call(
        this.sleepStep(() => this.hasNews, deadlineMs),
        undefined,
        StepMode.Repeatable,
      )
    }
  }

  async consume(active: ActiveTxn | undefined, options: ConsumeOptions): Promise<R | undefined> {
    const { engine, scope } = this.client
    const { signal } = options
    const deadlineMs = deadlineOf(options)
    signal?.throwIfAborted()
    if (!active) return scope.track(this.consumeAlone(deadlineMs, signal))
    const wake = (): void => engine.driver.sleeper.pollSoon()
    signal?.addEventListener('abort', wake)
    try {
      return await this.inTransaction(deadlineMs, signal).run(active, scope.takeCall())
    } finally {
      signal?.removeEventListener('abort', wake)
    }
  }

  private get hasNews(): boolean {
    return this.queue.news !== this.emptyAt
  }

  private async consumeAlone(deadlineMs: number, signal: AbortSignal | undefined): Promise<R | undefined> {
    const { client } = this
    const ticket = {}
    const isOurTurn = (): boolean => this.first === ticket && this.hasNews
    for (;;) {
      const entry = await this.alone.run(undefined, client.scope.takeCall(), signal)
      if (entry || isPast(deadlineMs)) return entry
      this.line.add(ticket)
      this.first ??= ticket
      try {
        await client.await(repeatable(this.sleepStep(isOurTurn, deadlineMs)), client.interruptOf(signal), signal)
      } finally {
        this.line.delete(ticket)
        this.first = this.line.values().next().value
        client.engine.driver.sleeper.pollSoon()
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
  private inTransaction(deadlineMs: number, signal: AbortSignal | undefined): LocalOperation<boolean, R | undefined> {
    const { scope } = this.client
    const isCalledOff = (): boolean => signal?.aborted === true || scope.isClosed
    const finish = (found: boolean, call: Call): R | undefined => {
      if (!found) signal?.throwIfAborted()
      if (!found) scope.checkOpen()
      return this.finish(found, call)
    }
    return this.source.operationOf(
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
        const name = quote(queue.file.descriptor.name)
        throw new ClowderError(
          'DB_LOCK_TIMEOUT',
          `transaction ${txn.id} timed out while it waited for a record in ${name}`,
        )
      }
      yield* this.sleep(() => queue.news !== news || isCalledOff(), Math.min(deadlineMs, txn.deadlineMs))
    }
    return false
  }

  /** A restart resets the queue's news and may bring records back, so it ends the sleep. */
  private sleepStep(isOver: () => boolean, deadlineMs: number): () => Outcome<void> {
    const { thread } = this.client.engine
    const { epoch } = thread
    return () => (thread.epoch === epoch ? new Procedure(this.sleep(isOver, deadlineMs)) : undefined)
  }

  private sleep(isOver: () => boolean, deadlineMs: number): Steps<void> {
    const { storage, descriptor } = this.queue.file
    const wait = new Wait(() => isOver() || !storage.pool.files.isLive(descriptor.fileId), Topic.Queues)
    wait.deadlineMs = deadlineMs
    wait.cancel = () => undefined
    return until(wait)
  }
}
