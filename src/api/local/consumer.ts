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
import { ConsumerLine, type Place } from './consumer-line.js'
import type { EngineClient } from './engine-client.js'
import { Effect, type LocalOperation, type OperationSource } from './operation.js'

/** One call of `consume`. */
class Waiter {
  readonly deadlineMs: number
  readonly signal: AbortSignal | undefined
  place: Place | undefined = undefined
  /** What it last slept for. */
  wait: Wait | undefined = undefined

  constructor({ wait, timeoutMs, signal }: ConsumeOptions) {
    signal?.throwIfAborted()
    this.deadlineMs = !wait ? -Infinity : timeoutMs === undefined ? Infinity : nowMs() + timeoutMs
    this.signal = signal
  }
}

const isPast = (deadlineMs: number): boolean => deadlineMs !== Infinity && nowMs() >= deadlineMs

/** A queue handle's `consume`. Outside a transaction it waits between tries, and so holds nothing while it does. */
export class Consumer<R> implements BackendConsumer<R> {
  private readonly source: OperationSource
  private readonly client: EngineClient
  private readonly finish: Finish<boolean, R | undefined>
  private readonly queue: Queue
  private readonly alone: LocalOperation<boolean, R | undefined>
  private readonly line: ConsumerLine
  /** The queue's news from before the last try that found nothing. */
  private emptyAt = 0

  constructor(source: OperationSource, queue: Queue, finish: Finish<boolean, R | undefined>) {
    this.source = source
    this.client = source.client
    this.finish = finish
    this.queue = queue
    this.alone = source.operationOf(Effect.Writes, (call) => this.try(call, undefined), finish)
    this.line = new ConsumerLine(this.client.engine.driver.sleeper)
  }

  consumeSync(active: ActiveTxn | undefined, options: ConsumeOptions): R | undefined {
    const { engine, scope } = this.client
    const waiter = new Waiter(options)
    if (active) return this.inTransaction(waiter).runSync(active, scope.takeCall())
    for (;;) {
      const entry = this.alone.runSync(undefined, scope.takeCall())
      if (entry || isPast(waiter.deadlineMs)) return entry
      engine.driver.call(this.sleepStep(waiter), undefined, StepMode.Repeatable)
    }
  }

  async consume(active: ActiveTxn | undefined, options: ConsumeOptions): Promise<R | undefined> {
    const { client } = this
    const waiter = new Waiter(options)
    const wake = (): void => client.engine.driver.sleeper.nudge(waiter.wait)
    const stopListening = active && waiter.signal && client.onAbort(waiter.signal, wake)
    try {
      if (!active) return await client.scope.track(this.consumeAlone(waiter))
      return await this.inTransaction(waiter).run(active, client.scope.takeCall())
    } finally {
      this.line.leave(waiter.place)
      stopListening?.()
    }
  }

  private async consumeAlone(waiter: Waiter): Promise<R | undefined> {
    const { client } = this
    const { signal } = waiter
    for (let operation = this.alone; ;) {
      const entry = await operation.run(undefined, client.scope.takeCall(), signal)
      if (entry || isPast(waiter.deadlineMs)) return entry
      await client.await(repeatable(this.sleepStep(waiter)), client.interruptOf(signal), signal)
      operation = this.source.operationOf(Effect.Writes, (call) => this.try(call, waiter.place), this.finish)
    }
  }

  /** The next in line need not wait for this one's commit. A try that fails in a later step only costs another. */
  private try(call: Call, place: Place | undefined): Outcome<boolean> {
    const { news } = this.queue
    const outcome = this.queue.consume(call)
    if (outcome === false) this.emptyAt = news
    else this.line.leave(place)
    return outcome
  }

  /** The wait is part of the operation, so that the transaction's later calls stay behind it and its abort ends it. */
  private inTransaction(waiter: Waiter): LocalOperation<boolean, R | undefined> {
    const finish = (found: boolean, call: Call): R | undefined => {
      if (!found) waiter.signal?.throwIfAborted()
      if (!found) this.client.scope.checkOpen()
      return this.finish(found, call)
    }
    return this.source.operationOf(Effect.Writes, (call) => new Procedure(this.keepTrying(call, waiter)), finish)
  }

  private *keepTrying(call: Call, waiter: Waiter): Steps<boolean> {
    const queue = this.queue
    const txn = call.txn!
    const isCalledOff = (): boolean => waiter.signal?.aborted === true || this.client.scope.isClosed
    while (!isCalledOff()) {
      const { news } = queue
      if (yield* perform(() => this.try(call, waiter.place))) return true
      if (isPast(waiter.deadlineMs)) break
      if (isPast(txn.deadlineMs)) {
        const name = quote(queue.file.descriptor.name)
        throw new ClowderError(
          'DB_LOCK_TIMEOUT',
          `transaction ${txn.id} timed out while it waited for a record in ${name}`,
        )
      }
      const deadlineMs = Math.min(waiter.deadlineMs, txn.deadlineMs)
      // A record may be free for such a transaction alone, so another's failed try says nothing to it.
      if (txn.hasSiblings || txn.root.hasReadQueue) {
        this.line.leave(waiter.place)
        yield* this.sleep(waiter, () => queue.news !== news || isCalledOff(), deadlineMs)
      } else {
        yield* this.sleepInLine(waiter, isCalledOff, deadlineMs)
      }
    }
    return false
  }

  /** A restart resets the queue's news and may bring records back, so it ends the sleep. */
  private sleepStep(waiter: Waiter): () => Outcome<void> {
    const { thread } = this.client.engine
    const { epoch } = thread
    return () =>
      thread.epoch === epoch ? new Procedure(this.sleepInLine(waiter, () => false, waiter.deadlineMs)) : undefined
  }

  /** A blocking caller goes before the line, which cannot move while it waits. */
  private *sleepInLine(waiter: Waiter, isCalledOff: () => boolean, deadlineMs: number): Steps<void> {
    const { line } = this
    if (!this.client.engine.thread.parks) {
      const place = (waiter.place = waiter.place?.hasLeft === false ? waiter.place : line.join())
      const mayGoOn = (): boolean => line.isFirst(place) || isCalledOff()
      if (!mayGoOn()) yield* this.sleep(waiter, mayGoOn, deadlineMs, place.channel)
      if (!line.isFirst(place)) return
    }
    const isOver = (): boolean => this.queue.news !== this.emptyAt || isCalledOff()
    if (!isOver()) yield* this.sleep(waiter, isOver, deadlineMs)
  }

  /** With no channel, it wakes at the queue's news. */
  private sleep(waiter: Waiter, isOver: () => boolean, deadlineMs: number, channel = 0): Steps<void> {
    const { storage, descriptor } = this.queue.file
    const isGone = (): boolean => !storage.pool.files.isLive(descriptor.fileId)
    const wait = (waiter.wait = new Wait(() => isOver() || isGone(), channel === 0 ? Topic.Queues : Topic.None))
    wait.channel = channel
    wait.deadlineMs = deadlineMs
    wait.cancel = () => undefined
    return until(wait)
  }
}
