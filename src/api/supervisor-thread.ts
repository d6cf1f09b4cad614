import { BroadcastChannel, getEnvironmentData, isMainThread, setEnvironmentData, threadId } from 'node:worker_threads'
import { receiveMessageOnPort, type MessagePort } from 'node:worker_threads'
import { errorToData } from '../common/errors.js'
import { VERSION } from '../common/version.js'
import type { SupervisorJob, SupervisorReport, SupervisorRequest, SupervisorStart } from '../engine/protocol.js'
import { newSupervisorAddress, SupervisorLease, type SupervisorAddress } from '../engine/supervisor-lease.js'
import { clearInterval, setInterval, type Timer } from '../runtime/clock.js'
import { checkAddressSpace } from '../runtime/memory/address-space.js'
import { Polls } from '../runtime/memory/pacing.js'
import { newToken } from '../runtime/ownership/index.js'
import { onMessage } from '../runtime/threads/messages.js'
import { postOnce } from '../runtime/threads/post-once.js'
import { couldNotStart, planActorThread, spawnThread, THREAD_BYTES } from '../runtime/threads/spawn.js'

/** The supervisor and the four that it starts. */
const THREADS = 5

/** Workers inherit the main thread's address under this key. Each copy of the package has threads of its own. */
export const MAIN_ADDRESS_KEY = `clowderdb ${VERSION} ${import.meta.url}`

const newChannelName = (): string => `clowderdb-${newToken()}`
const inherited = getEnvironmentData(MAIN_ADDRESS_KEY) as SupervisorAddress | undefined
/** Where this thread's own supervisor is, when it has one. */
const own = (isMainThread && inherited) || newSupervisorAddress(newChannelName(), threadId)
if (isMainThread) setEnvironmentData(MAIN_ADDRESS_KEY, own)

let lastCrash: unknown = 'the supervisor has ended'

/** A job that a supervisor's thread has been given. It keeps the event loop alive until `unref` or `close`. */
export class SupervisorTask {
  readonly #address: SupervisorAddress
  readonly #replies = new BroadcastChannel(newChannelName())
  readonly #watch: Timer

  private constructor(address: SupervisorAddress, job: SupervisorJob, onReport: (report: SupervisorReport) => void) {
    this.#address = address
    const lease = new SupervisorLease(address)
    const { generation } = lease
    onMessage(this.#replies, onReport)
    this.#replies.unref()
    this.#watch = setInterval(() => {
      if (lease.generation !== generation) onReport({ error: errorToData(couldNotStart(lastCrash)) })
    }, Polls.SupervisorMs)
    this.#post(job)
  }

  /**
   * An environment goes to the main thread's supervisor if that is running, since it outlives every worker. A standby
   * must die with its member, so it goes to this thread's own. A crash of the thread is reported as an error.
   */
  static async start(job: SupervisorJob, onReport: (report: SupervisorReport) => void): Promise<SupervisorTask> {
    if (inherited && 'supervise' in job && new SupervisorLease(inherited).take()) {
      return new SupervisorTask(inherited, job, onReport)
    }
    await leaseOwnThread('supervise' in job)
    return new SupervisorTask(own, job, onReport)
  }

  ref(): void {
    this.#watch.ref()
  }

  unref(): void {
    this.#watch.unref()
  }

  /** Makes a standby retire. */
  cancel(): void {
    this.#post(undefined)
  }

  /** For a blocked thread: the next report that waits for its event loop. */
  takeReport(): SupervisorReport | undefined {
    return receiveMessageOnPort(this.#replies as unknown as MessagePort)?.message as SupervisorReport | undefined
  }

  /** No more reports come. */
  close(): void {
    clearInterval(this.#watch)
    this.#replies.close()
  }

  #post(job: SupervisorJob | undefined): void {
    postOnce(this.#address.channel, { replyTo: this.#replies.name, job } satisfies SupervisorRequest)
  }
}

async function leaseOwnThread(needsActors: boolean): Promise<void> {
  const lease = new SupervisorLease(own)
  while (!lease.take()) {
    if (lease.beginStart()) spawnSupervisor(lease, needsActors)
    const { generation } = lease
    const keepAlive = setInterval(() => undefined, Polls.SupervisorMs)
    await lease.started()
    clearInterval(keepAlive)
    if (lease.generation !== generation) throw couldNotStart(lastCrash)
  }
}

function spawnSupervisor(lease: SupervisorLease, needsActors: boolean): void {
  const { generation } = lease
  try {
    if (needsActors) checkAddressSpace(THREADS * THREAD_BYTES, "the engine's threads")
    const firstActor = needsActors ? planActorThread('transaction') : undefined
    spawnThread('supervisor', 'supervisor', { address: own, firstActor } satisfies SupervisorStart)
      .on('error', (error) => (lastCrash = error))
      .on('exit', () => lease.noteEnd(generation))
      .unref()
  } catch (error) {
    lease.noteEnd(generation)
    throw error
  }
}
