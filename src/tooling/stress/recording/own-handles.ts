import { AsyncLocalStorage } from 'node:async_hooks'
import { realpathSync } from 'node:fs'
import { EnvironmentHandle } from '../../../api/environment.js'
import { isLocal } from '../../../api/internals.js'
import { openHooks, type OpenHook } from '../../../api/open-hooks.js'
import type { Environment, Isolation } from '../../../api/types/index.js'
import { tracedEnvironment } from '../trace/traced-environment.js'
import type { CallRecord, TracedCall, Tracer } from '../trace/tracer.js'
import { Recorder, ThreadRecording, type RunningStep } from './recorder.js'

const traced = (env: Environment, tracerOf: (home: string) => Tracer): Environment =>
  tracedEnvironment(EnvironmentHandle.backendOf(env), env.home, tracerOf(realpathSync(env.home)))

export interface ThreadInstruments {
  /** Undefined if calls are neither recorded nor delayed. */
  readonly steps: AsyncLocalStorage<RunningStep> | undefined
  readonly recording: ThreadRecording
}

/**
 * Gives the run's isolation to every handle that this thread opens from now on, and traces them if asked. A run at
 * 'serializable', the default, leaves a handle the level that its DB_CONFIG sets: raising that would hide the
 * program's races.
 */
export function instrumentThread(isolation: Isolation, isTraced: boolean, isShared: boolean): ThreadInstruments {
  const steps = isTraced ? new AsyncLocalStorage<RunningStep>() : undefined
  const recording = new ThreadRecording(() => steps?.getStore())
  openHooks.add(async (_home, options, open) => {
    const env = await open(isShared ? { shared: true, ...options } : options)
    if (isolation !== 'serializable') EnvironmentHandle.backendOf(env).scope.txnDefaults.isolation = isolation
    return isTraced ? traced(env, (home) => new Recorder(recording, home, !isLocal(env))) : env
  })
  return { steps, recording }
}

export interface PlacedCall {
  readonly home: string
  readonly record: CallRecord
}

const KEPT_READS = 4

/** Notes what `check` has read last, which is where it has most likely found what it fails for. */
export class CheckReads {
  last: PlacedCall[] = []
  /** Only what the workload does is traced, and not the rest of the program that runs it. */
  readonly #scope = new AsyncLocalStorage<boolean>()
  readonly #hook: OpenHook = (_home, options, open) =>
    this.#scope.getStore() ? open(options).then((env) => this.watch(env)) : undefined

  /** Handles that `work` opens are watched from then on. */
  async during<T>(work: () => T | Promise<T>): Promise<T> {
    this.last = []
    openHooks.add(this.#hook)
    try {
      return await this.#scope.run(true, work)
    } finally {
      openHooks.delete(this.#hook)
      this.#scope.disable()
    }
  }

  /** The result shares the handle's backend, so closing either closes both. */
  watch(env: Environment): Environment {
    return traced(env, (home) => {
      const run = <R>({ kind, record }: TracedCall, start: () => R): R => {
        if (kind === 'read' && this.last.at(-1)?.record !== record)
          this.last = [...this.last.slice(1 - KEPT_READS), { home, record }]
        return start()
      }
      return { sites: () => undefined, run, runSync: run }
    })
  }
}
