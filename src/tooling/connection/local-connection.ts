import { engineClientOf } from '../../api/internals.js'
import { invalid } from '../../common/errors.js'
import type { Environment } from '../../api/types/index.js'
import { nextInput, type CallStreams, type Connection } from './connection.js'
import { abortable, throttled, type Job } from '../operations/job.js'
import { runOperation, type ArgsOf, type OperationName, type ResultOf } from '../operations/index.js'

/** Runs operations on this thread: in the command if it has opened the environment, else in the owner's tool thread. */
export class LocalConnection implements Connection {
  readonly isLive = false
  readonly ownerIsTool = false
  readonly pid = process.pid
  readonly #env: Environment
  readonly #cancel = new AbortController()
  readonly #cleanUps: Array<() => Promise<unknown>> = []
  #running: Promise<unknown> | undefined

  /** It takes the handle over. */
  constructor(env: Environment) {
    this.#env = env
  }

  call<Name extends OperationName>(name: Name, args: ArgsOf<Name>, streams: CallStreams = {}): Promise<ResultOf<Name>> {
    const { signal } = this.#cancel
    const job: Job = {
      env: this.#env,
      context: engineClientOf(this.#env),
      signal,
      read: () => abortable(nextInput(streams), signal),
      write: (bytes) => abortable(streams.output?.(bytes) ?? Promise.resolve(), signal),
      progress: throttled((text) => streams.progress?.(text)),
      onDisconnect: (cleanUp) => this.#cleanUps.push(cleanUp),
    }
    return (this.#running = runOperation(job, name, args)) as Promise<ResultOf<Name>>
  }

  async close(): Promise<void> {
    this.#cancel.abort(invalid('the tool has disconnected'))
    await Promise.allSettled([this.#running])
    await Promise.allSettled(this.#cleanUps.splice(0).map(async (cleanUp) => cleanUp()))
    await engineClientOf(this.#env).membership.outlastTools()
    await this.#env.close()
  }
}
