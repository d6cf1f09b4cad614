import type { BackendConsumer, Beginning } from '../../../api/backend.js'
import type { EngineClient } from '../../../api/local/engine-client.js'
import { invalid } from '../../../common/errors.js'
import { Entry, LockLimit, Partition, partitionOf, Status } from '../../../regions/lock/lock-layout.js'
import { nowMs } from '../../../runtime/clock.js'

/** Added to a lock timeout that the program has set, so that the engine never reaches it by itself. */
const PUT_OFF_MS = 1e9
/** Stands for a lock timeout that the program has not set. */
const NO_TIMEOUT_MS = 2e9
const TIMED_OUT = Symbol('timed out')

interface Timeout {
  readonly ms: number
  expire(waitedMs?: number): void
}

export const putOff = (timeoutMs: number | undefined): number =>
  !timeoutMs ? NO_TIMEOUT_MS : timeoutMs >= PUT_OFF_MS ? Math.min(timeoutMs, NO_TIMEOUT_MS) : PUT_OFF_MS + timeoutMs

export function withTimeoutsPutOff(beginning: Beginning): Beginning {
  const { lockTimeoutMs, deadlineMs } = beginning.settings
  const leftMs = deadlineMs === Infinity ? undefined : Math.max(1, Math.ceil(deadlineMs - nowMs()))
  const soonest = Math.min(putOff(lockTimeoutMs), putOff(leftMs))
  return { ...beginning, settings: { ...beginning.settings, lockTimeoutMs: soonest, deadlineMs: Infinity } }
}

/**
 * The waits of this thread in the engine. None of them ends by the clock, since a task is parked for as long as the
 * others take: a deadlock is broken, and a timeout passes, only when the scheduler says so.
 */
export class EngineWaits {
  readonly #client: EngineClient
  readonly #consumers = new Set<Timeout>()

  constructor(client: EngineClient) {
    this.#client = client
  }

  get lockWaiters(): number {
    return this.#client.engine.locks.table.waiters
  }

  /** Those of this thread, for records. */
  get recordWaiters(): number {
    return this.#client.engine.locks.waits.sleeping
  }

  /** How many calls wait for what only another call can bring about. Undefined while any can go on by itself. */
  countBlocked(): number | undefined {
    const { driver } = this.#client.engine
    const waits = driver.turnIfDue(0) ? undefined : driver.sleeper.lastingWaits()
    return waits?.every(({ cancel, deadlineMs }) => cancel && deadlineMs === Infinity) ? waits.length : undefined
  }

  /** False if there was none. */
  async breakDeadlocks(): Promise<boolean> {
    return (await this.#client.membership.ask('lock', 'detect', 'youngest')) > 0
  }

  /** Lets the shortest timeout that the program has set pass. False if nothing that waits has one. */
  async expireShortest(): Promise<boolean> {
    const [shortest] = [...this.#consumers, ...this.#lockTimeouts()].sort((a, b) => a.ms - b.ms)
    if (!shortest || shortest.ms >= NO_TIMEOUT_MS - PUT_OFF_MS) return false
    shortest.expire()
    await this.#client.membership.ask('lock', 'detect', 'expire')
    return true
  }

  /** Each then fails with the engine's own account of who is in its way. */
  async expireLockWaits(waitedMs: number): Promise<void> {
    for (const timeout of this.#lockTimeouts()) timeout.expire(waitedMs)
    await this.#client.membership.ask('lock', 'detect', 'expire')
  }

  consumerOf<R>(consumer: BackendConsumer<R>): BackendConsumer<R> {
    return {
      consume: async (txn, options) => {
        const { wait, timeoutMs, signal } = options
        if (!wait || !timeoutMs) return consumer.consume(txn, options)
        const timer = new AbortController()
        const timeout = { ms: timeoutMs, expire: () => timer.abort(TIMED_OUT) }
        this.#consumers.add(timeout)
        try {
          return await consumer.consume(txn, { wait, signal: AbortSignal.any([timer.signal, signal ?? timer.signal]) })
        } catch (error) {
          if (error === TIMED_OUT) return undefined
          throw error
        } finally {
          this.#consumers.delete(timeout)
        }
      },
      consumeSync(txn, options) {
        const entry = consumer.consumeSync(txn, { ...options, wait: false })
        if (entry || !options.wait || options.timeoutMs !== undefined) return entry
        throw invalid('consumeSync would wait for ever, since explore runs all tasks on one thread. Use consume.')
      },
    }
  }

  /** In the order of their lockers' ages. */
  #lockTimeouts(): Timeout[] {
    const client = this.#client
    const { chains, lockers, mutexes, region, waiters } = client.engine.locks.table
    const { words, doubles } = region
    const entries: number[] = []
    for (let hash = 0; waiters > 0 && hash < LockLimit.Partitions; hash++) {
      const partition = partitionOf(hash)
      if (words[partition + Partition.Waiters] === 0) continue
      client.step(() => {
        mutexes.lock(partition)
        entries.push(
          ...[...chains.entriesOf(partition)].filter((entry) => words[entry + Entry.Status] === Status.Waiting),
        )
        mutexes.unlock(partition)
      })
    }
    const idOf = (entry: number): number => lockers.idOf(words[entry + Entry.Locker])
    return entries
      .sort((a, b) => idOf(a) - idOf(b))
      .map((entry) => {
        const ms = words[entry + Entry.Detail] - PUT_OFF_MS
        const expire = (waitedMs = ms): void => {
          words[entry + Entry.Detail] = waitedMs
          doubles[(entry + Entry.DeadlineMs) >> 1] = 1
        }
        return { ms: ms > 0 ? ms : Infinity, expire }
      })
  }
}
