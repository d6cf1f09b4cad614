import { ClowderError } from '../../common/errors.js'
import { Channel, Topic } from './control-layout.js'

/** Any number may name a channel. Those that share one only wake each other for nothing. */
export const channelOf = (number: number): number =>
  Channel.FirstNumbered + (number % (Channel.Count - Channel.FirstNumbered))

/**
 * What a step must wait for. A step that cannot go on throws one, holding no mutex or latch and having changed
 * nothing that it would not change again; its driver waits until `ready` and runs the step afresh.
 */
export class Wait {
  readonly topic: Topic
  /** For a wait with no topic: the channel on which its thread is woken. */
  channel = 0
  /** Called outside the gate and often: it only reads shared words. */
  readonly ready: () => boolean
  /** On the `nowMs` clock. The step runs again then, ready or not. */
  deadlineMs = Infinity
  /** Runs before the step does again, and may throw instead. */
  onReady: (() => void) | undefined = undefined
  /** Runs if the caller gives up. Waits without one, for a page or the log, always run to their end. */
  cancel: (() => void) | undefined = undefined
  /** If set, there is nothing to sleep for: the driver runs this outside the gate, lets other work run, and goes on. */
  meanwhile: (() => void) | undefined = undefined

  constructor(ready: () => boolean, topic = Topic.None) {
    this.ready = ready
    this.topic = topic
  }
}

/** A wait that only leaves the gate. `meanwhile` may be a caller's own code, but must not throw. */
export function pause(meanwhile: () => void = () => {}): Wait {
  const wait = new Wait(() => true)
  wait.meanwhile = meanwhile
  return wait
}

/** Whether the engine threw it on purpose, and so left shared state whole. */
export const isIntended = (thrown: unknown): boolean => thrown instanceof Wait || thrown instanceof ClowderError

/** Work of several steps. It yields what it waits for, or nothing to let other work run. */
export type Steps<T> = Generator<Wait | undefined, T, void>

/** What a step returns when its work goes on in further steps. */
export class Procedure<T> {
  steps: Steps<T>
  /** The epoch in which it first touched a region; 0 until then. */
  epoch = 0
  /** A restart drops it without running its clean-up. These then free what it held that outlives a restart. */
  onDrop: Array<() => void> | undefined = undefined
  /** If set, a restart does not fail the procedure: the driver starts it over with this step. */
  firstStep: (() => Outcome<T>) | undefined = undefined
  hasFailed = false
  /** What its async caller last slept for. */
  awaited: Wait | undefined = undefined

  constructor(steps: Steps<T>) {
    this.steps = steps
  }
}

export type Outcome<T> = T | Procedure<T>

export function* until(wait: Wait): Steps<void> {
  try {
    yield wait
  } catch (error) {
    wait.cancel?.()
    throw error
  }
  wait.onReady?.()
}

/** Runs a step, again after each wait, and then whatever procedure it returns. */
export function* perform<T>(step: () => Outcome<T>, first?: Wait): Steps<T> {
  let outcome: Outcome<T>
  for (let wait = first; ;) {
    if (wait) yield* until(wait)
    try {
      outcome = step()
      break
    } catch (error) {
      if (!(error instanceof Wait)) throw error
      wait = error
    }
  }
  return outcome instanceof Procedure ? yield* outcome.steps : outcome
}

/** For a step that keeps nothing of an earlier try, and so can start over whenever a restart cuts it off. */
export function repeatable<T>(step: () => Outcome<T>): Procedure<T> {
  const procedure = new Procedure(perform(step))
  procedure.firstStep = step
  return procedure
}
