import type { Outcome } from './order.js'
import { segmentsOf, type Schedule, type Segment, type Step } from './schedule.js'

const MAX_TRIES = 300
const MAX_STEPS_IN_ALL = 100_000

/** Schedules that may have fewer switches, waits or steps than this one. */
function* simplerThan({ steps, loss }: Outcome): Generator<Schedule> {
  const segments = segmentsOf(steps)
  const scheduleOf = (list: Segment[]): Schedule => ({ segments: list, loss })
  if (loss) yield { segments, loss: undefined }
  for (const task of new Set(segments.map(([task]) => task))) {
    const others = segments.filter(([other]) => other !== task)
    yield scheduleOf(others)
    yield scheduleOf([[task, Infinity], ...others])
  }
  for (const [at, segment] of segments.entries()) {
    const next = segments.findIndex(([task], later) => later > at && task === segment[0])
    if (next < 0) continue
    const [before, between, after] = [segments.slice(0, at), segments.slice(at + 1, next), segments.slice(next + 1)]
    const joined: Segment = [segment[0], segment[1] + segments[next][1]]
    yield scheduleOf([...before, joined, ...between, ...after])
    yield scheduleOf([...before, ...between, joined, ...after])
    // One step more before the switch may spare another task a wait.
    yield scheduleOf([
      ...before,
      [segment[0], segment[1] + 1],
      ...between,
      [segment[0], segments[next][1] - 1],
      ...after,
    ])
  }
}

const waitsIn = (steps: readonly Step[]): number =>
  steps.flatMap(({ events }) => events).filter(({ outcome }) => outcome === 'waits').length

function isSimpler(a: Outcome, b: Outcome): boolean {
  const costsOf = ({ loss, steps }: Outcome): number[] => [
    loss ? 1 : 0,
    segmentsOf(steps).length,
    waitsIn(steps),
    steps.length,
  ]
  const others = costsOf(b)
  return (
    (costsOf(a)
      .map((cost, at) => cost - others[at])
      .find((difference) => difference !== 0) ?? 0) < 0
  )
}

/** An order that fails in the same way, with as few switches between tasks as a bounded search can find. */
export async function shorten(found: Outcome, run: (schedule: Schedule) => Promise<Outcome>): Promise<Outcome> {
  let best = found
  let tries = Math.min(MAX_TRIES, MAX_STEPS_IN_ALL / found.steps.length - 5)
  for (let candidates = simplerThan(best); tries-- > 0;) {
    const candidate = candidates.next()
    if (candidate.done) break
    const outcome = await run(candidate.value)
    if (outcome.fault?.kind !== found.fault!.kind || !isSimpler(outcome, best)) continue
    best = outcome
    candidates = simplerThan(best)
  }
  return best
}
