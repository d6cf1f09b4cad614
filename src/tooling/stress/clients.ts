import { codeOf } from '../../common/errors.js'
import { open } from '../../index.js'
import { nextTurn, nowMs } from '../../runtime/clock.js'
import { Tools } from '../../runtime/memory/pacing.js'
import { instrument, jittered } from './instrument.js'
import { Jitter } from './jitter.js'
import { Journal } from './journal.js'
import { loadWorkload } from './load-workload.js'
import type { Settings } from './options.js'
import { seeded, zipf } from './random.js'
import type { Violation } from './result.js'
import { Tally } from './tally.js'
import { violationFrom } from './thrown.js'
import { type BuiltInWorkload, type Context, contextOf } from './workload.js'

/** The words of `ThreadTask.control`. */
export enum Control {
  Phase,
  /** How many threads have opened the environment. */
  Ready,
  Words,
}

export enum Phase {
  Starting,
  Running,
  Stopping,
}

export interface ThreadTask {
  settings: Settings
  home: string
  journals: string
  round: number
  thread: number
  /** How many threads in this place were killed before it, in this round. */
  life: number
  control: Int32Array
  cells: Int32Array
  tally: SharedArrayBuffer
}

/** How a transaction may end under load with nothing wrong. A step that lets one escape counts as done. */
const EXPECTED_CODES = new Set(['DB_LOCK_DEADLOCK', 'DB_SNAPSHOT_CONFLICT', 'DB_LOCK_NOTGRANTED', 'DB_RESTARTED'])
const OPERATIONS_STREAM = 0
const JITTER_STREAM = 1

/** Runs one thread's clients until the round stops. Resolves to the first violation that a step met. */
export async function runClients(task: ThreadTask): Promise<Violation | undefined> {
  const { settings, control } = task
  const workload = await loadWorkload(settings.workload)
  const { durability, lockTimeoutMs } = settings
  const env = await open(task.home, { create: false, durability, lockTimeoutMs })
  const journal = new Journal(task.journals, `${task.thread}-${task.life}`, settings.faults.length > 0)
  try {
    const thread = new ClientThread(task, workload, await contextOf(env, settings.keys), journal)
    Atomics.add(control, Control.Ready, 1)
    Atomics.wait(control, Control.Phase, Phase.Starting)
    const first = task.thread * settings.clients
    await Promise.all(Array.from({ length: settings.clients }, (_, index) => thread.runClient(first + index)))
    return thread.violation
  } finally {
    journal.close()
    await env.close()
  }
}

class ClientThread {
  violation: Violation | undefined = undefined
  readonly #task: ThreadTask
  readonly #workload: BuiltInWorkload
  readonly #context: Context
  readonly #record: (note: unknown) => void
  readonly #tally: Tally
  readonly #pickKey: (uniform: number) => number

  constructor(task: ThreadTask, workload: BuiltInWorkload, context: Context, journal: Journal) {
    const { threads, clients, keys, skew } = task.settings
    this.#task = task
    this.#workload = workload
    this.#context = context
    this.#record = (note) => journal.add(note)
    this.#tally = new Tally(task.tally, threads * clients)
    this.#pickKey = zipf(keys, skew)
  }

  /** Each step draws from a stream of its own, so no retry or race changes what the later steps do. */
  async runClient(client: number): Promise<void> {
    const { settings, control, cells, round, life, thread } = this.#task
    const { seed, keys, isolation, jitterMs, steps = Infinity } = settings
    const jitter = jitterMs > 0 ? new Jitter(jitterMs, seeded(seed)) : undefined
    const env = instrument(this.#context.env, isolation, jitter)
    const db = jitter ? jittered(this.#context.db, jitter) : this.#context.db
    const process = life * settings.threads * settings.clients + client
    const record = this.#record
    let yieldedAtMs = nowMs()
    while (Atomics.load(control, Control.Phase) === Phase.Running && this.#tally.stepsOf(client) < steps) {
      const index = this.#tally.stepsOf(client)
      const random = seeded(seed, client, index, OPERATIONS_STREAM)
      if (jitter) jitter.random = seeded(seed, client, index, JITTER_STREAM)
      const key = () => this.#pickKey(random())
      const id = `${round}.${process}.${index}`
      const startMs = nowMs()
      try {
        await this.#workload.step({ env, db, keys, client, id, key, random, record, round, process, cells })
      } catch (error) {
        this.#noteFailure(error, client, index)
      }
      const endMs = nowMs()
      this.#tally.count(thread, client, endMs - startMs)
      // Steps that never wait would otherwise keep the other clients' timers and wake-ups from running.
      if (endMs - yieldedAtMs < Tools.StressClientSliceMs) continue
      await nextTurn()
      yieldedAtMs = nowMs()
    }
  }

  #noteFailure(error: unknown, client: number, index: number): void {
    if (EXPECTED_CODES.has(codeOf(error) ?? '') || this.violation) return
    this.violation = violationFrom('error', error)
    this.violation.witness.unshift(`in step ${index} of client ${client}`)
    Atomics.store(this.#task.control, Control.Phase, Phase.Stopping)
  }
}
