import { join } from 'node:path'
import { codeOf, messageOf } from '../../common/errors.js'
import { open } from '../../index.js'
import { clearInterval, nextTurn, nowMs, setInterval } from '../../runtime/clock.js'
import { Tools } from '../../runtime/memory/pacing.js'
import { Jitter } from './jitter.js'
import { Journal } from './journal.js'
import { loadWorkload } from './load-workload.js'
import { isRecorded, type Settings } from './options.js'
import { seeded, zipf } from './random.js'
import { instrumentThread, type ThreadInstruments } from './recording/own-handles.js'
import type { RunningStep } from './recording/recorder.js'
import type { Violation } from './result.js'
import { Tally } from './tally.js'
import { violationFrom } from './thrown.js'
import { type BuiltInStepContext, type BuiltInWorkload, type Context, contextOf, type Share } from './workload.js'

/** The words of `ThreadTask.control`. */
export enum Control {
  Phase,
  /** How many threads have opened the environment. */
  Ready,
  /** 1 once a step has ended without an error. */
  HasSucceeded,
  /** One more than the index, in `EXPECTED_CODES`, of the error that a step has last ended with. */
  LastCode,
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
  /** It has the folders `NOTES` and `CALLS`. */
  journals: string
  round: number
  thread: number
  /** How many threads in this place were killed before it, in this round. */
  life: number
  control: Int32Array
  cells: Int32Array
  share: Share
  tally: SharedArrayBuffer
}

/** A violation, with what the run needs to say more about it. */
export interface ThreadViolation extends Violation {
  failedStep?: { client: number; step: number }
  /** The workload did not load, which is no fault of what it tests. */
  isRefusal?: boolean
}

export const NOTES = 'notes'
export const CALLS = 'calls'

/** How a transaction may end under load with nothing wrong. A step that lets one escape is done, but has not succeeded. */
export const EXPECTED_CODES = ['DB_LOCK_DEADLOCK', 'DB_SNAPSHOT_CONFLICT', 'DB_LOCK_NOTGRANTED', 'DB_RESTARTED']
/** A round ends early when its threads have recorded this much, since the check holds all of it in memory. */
const MAX_RECORDED_CHARACTERS = 48_000_000
const OPERATIONS_STREAM = 0
const JITTER_STREAM = 1

/** A thread of the pool serves one run. */
let instruments: ThreadInstruments | undefined

/** Runs one thread's clients until the round stops. Resolves to the first violation that a step met. */
export async function runClients(task: ThreadTask): Promise<ThreadViolation | undefined> {
  const { settings, control, journals } = task
  const { durability, lockTimeoutMs, isolation, jitterMs } = settings
  // Before the workload loads, which may open handles of its own.
  const { recording } = (instruments ??= instrumentThread(
    isolation,
    isRecorded(settings) || jitterMs > 0,
    task.share.count > 1,
  ))
  let workload: BuiltInWorkload
  try {
    workload = await loadWorkload(settings.workload)
  } catch (error) {
    return { kind: 'error', message: messageOf(error).replace(/^E[A-Z]+: /, ''), witness: [], isRefusal: true }
  }
  const env = await open(task.home, { create: false, durability, lockTimeoutMs })
  const name = `${task.thread}-${task.life}`
  const journal = new Journal(join(journals, NOTES), name, settings.faults.length > 0)
  const calls = (recording.journal = isRecorded(settings) ? new Journal(join(journals, CALLS), name, false) : undefined)
  try {
    const thread = new ClientThread(task, workload, await contextOf(env, settings.keys), journal, instruments)
    Atomics.add(control, Control.Ready, 1)
    Atomics.wait(control, Control.Phase, Phase.Starting)
    await thread.runClients()
    return thread.violation
  } finally {
    await recording.endRound()
    calls?.close()
    journal.close()
    await env.close()
  }
}

class ClientThread {
  violation: ThreadViolation | undefined = undefined
  readonly #task: ThreadTask
  readonly #workload: BuiltInWorkload
  readonly #context: Context
  readonly #record: (note: unknown) => void
  readonly #tally: Tally
  readonly #instruments: ThreadInstruments
  /** Each client's current or last step. */
  readonly #steps = new Map<number, RunningStep>()
  readonly #pickKey: (uniform: number) => number

  constructor(
    task: ThreadTask,
    workload: BuiltInWorkload,
    context: Context,
    journal: Journal,
    instruments: ThreadInstruments,
  ) {
    const { threads, clients, keys, skew } = task.settings
    this.#task = task
    this.#instruments = instruments
    this.#workload = workload
    this.#context = context
    this.#record = (note) => journal.add(note)
    this.#tally = new Tally(task.tally, threads * clients)
    this.#pickKey = zipf(keys, skew)
  }

  async runClients(): Promise<void> {
    const { settings, control, thread } = this.#task
    const { recording } = this.#instruments
    const watch = setInterval(() => {
      if (Atomics.load(control, Control.Phase) === Phase.Running) return
      for (const step of this.#steps.values()) recording.write(step, false, true)
      recording.journal?.flush()
    }, Tools.StressSaveMs)
    const first = thread * settings.clients
    await Promise.all(Array.from({ length: settings.clients }, (_, index) => this.#runClient(first + index)))
    clearInterval(watch)
  }

  /** Each step draws from a stream of its own, so no retry or race changes what the later steps do. */
  async #runClient(client: number): Promise<void> {
    const { settings, control, cells, share, round, life, thread } = this.#task
    const { seed, keys, jitterMs, steps = Infinity } = settings
    const jitter = jitterMs > 0 ? new Jitter(jitterMs, seeded(seed)) : undefined
    const { env, db } = this.#context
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
      const context = { env, db, keys, client, id, key, random, record, round, process, cells, share }
      await this.#runStep(context, { client, index, jitter, entries: [] })
      const endMs = nowMs()
      this.#tally.count(thread, client, endMs - startMs)
      // Steps that never wait would otherwise keep the other clients' timers and wake-ups from running.
      if (endMs - yieldedAtMs < Tools.StressClientSliceMs) continue
      await nextTurn()
      yieldedAtMs = nowMs()
    }
  }

  async #runStep(context: BuiltInStepContext, step: RunningStep): Promise<void> {
    const { control, settings } = this.#task
    const { steps, recording } = this.#instruments
    this.#steps.set(step.client, step)
    try {
      await (steps ? steps.run(step, () => this.#workload.step(context)) : this.#workload.step(context))
      if (control[Control.HasSucceeded] === 0) Atomics.store(control, Control.HasSucceeded, 1)
      recording.write(step)
    } catch (error) {
      this.#noteFailure(error, step)
      recording.write(step, true)
    }
    step.entries = undefined
    if ((recording.journal?.length ?? 0) * settings.threads > MAX_RECORDED_CHARACTERS)
      Atomics.store(control, Control.Phase, Phase.Stopping)
  }

  #noteFailure(error: unknown, { client, index }: RunningStep): void {
    const { control } = this.#task
    const code = EXPECTED_CODES.indexOf(codeOf(error) ?? '')
    if (code >= 0) Atomics.store(control, Control.LastCode, code + 1)
    if (code >= 0 || this.violation) return
    this.violation = { ...violationFrom('error', error), failedStep: { client, step: index } }
    this.violation.witness.unshift(`in step ${index} of client ${client}`)
    Atomics.store(control, Control.Phase, Phase.Stopping)
  }
}
