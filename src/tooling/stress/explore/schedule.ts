// An order of steps, as it is planned, as it was run, and as the text of `replay`.
import { invalid } from '../../../common/errors.js'
import { quote } from '../../../common/printable.js'
import type { TracedCall } from '../trace/tracer.js'
import type { Touch } from './footprint.js'

/** The tasks that could take a step, by index. */
export interface Choice {
  readonly enabled: readonly number[]
  /** The task that took the last step, unless that cannot go on or has slept. */
  readonly preferred: number
  /** Whether choosing another would interrupt it. */
  readonly isRunning: boolean
}

export type Chooser = (choice: Choice, steps: readonly Step[]) => number

export interface CallEvent {
  readonly task: number
  readonly call: TracedCall
  /** A call that 'waits' has a second event if its wait ends. */
  outcome: 'done' | 'waits' | 'resumed'
  /** Of a range: how many records it had given before. */
  readonly taken: number
}

/** A task gets the outcome of one call, and runs until it has made the next. */
export interface Step extends Choice {
  readonly task: number
  /** The index of the step of another task that made this one possible, or -1. */
  readonly cause: number
  readonly footprint: Touch[]
  readonly events: CallEvent[]
}

/** The function that `provokeRetries` runs twice: a task's index, and which of that task's it is. */
export type Loss = readonly [task: number, ordinal: number]

/** So many steps of one task. */
export type Segment = readonly [task: number, steps: number]

export interface Schedule {
  readonly segments: readonly Segment[]
  readonly loss: Loss | undefined
}

export function segmentsOf(steps: readonly Step[]): Segment[] {
  const segments: Array<[number, number]> = []
  for (const { task } of steps) {
    if (segments.at(-1)?.[0] === task) segments.at(-1)![1]++
    else segments.push([task, 1])
  }
  return segments
}

/** It leaves out the rest of a segment whose task cannot go on. */
export function following(segments: readonly Segment[]): Chooser {
  let [at, taken] = [0, 0]
  return ({ enabled, preferred }) => {
    for (; at < segments.length; at++, taken = 0) {
      const [task, steps] = segments[at]
      if (taken++ < steps && enabled.includes(task)) return task
    }
    return preferred
  }
}

/** Such as `0x2.1x3.0x1`, with `/1.0` after it for a loss. */
export const replayOf = ({ segments, loss }: Schedule): string =>
  segments.map((segment) => segment.join('x')).join('.') + (loss ? `/${loss.join('.')}` : '')

export function parseReplay(text: string, tasks: number): Schedule {
  const match = /^(\d+x\d+(?:\.\d+x\d+)*)(?:\/(\d+)\.(\d+))?$/.exec(text)
  if (!match) throw invalid(`${quote(text)} is not an order that explore can replay. Pass the "replay" of a failure.`)
  const segments = match[1].split('.').map((segment) => segment.split('x').map(Number) as [number, number])
  if (segments.some(([task]) => task >= tasks))
    throw invalid(`the order ${quote(text)} has more than ${tasks} tasks. Replay it with the tasks that it came from.`)
  return { segments, loss: match[2] === undefined ? undefined : [Number(match[2]), Number(match[3])] }
}

/** Equal for steps that made the same kinds of call. Keys are left out, since they may well be random ids. */
export const signatureOf = ({ task, events }: Step): string =>
  events.reduce(
    (text, { call: { kind, record }, task, outcome }) =>
      kind === 'fetch' ? text : `${text} ${task} ${record.name} ${record.database} ${outcome} ${record.error}`,
    String(task),
  )
