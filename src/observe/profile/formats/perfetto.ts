import { CAUSES, codeLabel, modeLabel, objectLabel, placeLabel } from '../labels.js'
import { lanesOf } from '../lanes.js'
import type { Profile, Wait } from '../../../api/types/profile.js'

const TOTALS_PROCESS = 0
const FIRST_OTHER_PROCESS = 10_000_000
const microseconds = (ms: number): number => Math.round(ms * 1000)
const label = (what: 'process' | 'thread', name: string) => ({ ph: 'M', name: `${what}_name`, args: { name } })

/**
 * Chrome's trace event format, which Perfetto opens. Slices on one track must nest, while a thread's async waits
 * overlap freely, so each thread is shown as a process with as many tracks as it needs.
 */
export function toPerfetto(profile: Profile): string {
  const events: object[] = [{ ...label('process', 'clowderdb'), pid: TOTALS_PROCESS }]
  let tid = 0
  for (const { lanes, ...place } of lanesOf(profile.waits, (wait) => wait.waitMs)) {
    const pid = place.pid === undefined ? place.threadId + 1 : FIRST_OTHER_PROCESS + place.pid
    events.push({ ...label('process', placeLabel(place)), pid })
    for (const lane of lanes) {
      // Perfetto takes a track whose number equals a process's for that process's own.
      const track = { pid, tid: 1_000_000 + tid++ }
      events.push({ ...label('thread', 'lock waits'), ...track })
      for (const wait of lane) events.push({ ...sliceOf(wait), ...track })
    }
  }
  for (const { atMs, victim, cycle } of profile.deadlocks) {
    const steps = cycle.map((step) => `${step.locker} ${codeLabel(step)} waits for ${objectLabel(step)}`)
    const args = { victim, cycle: steps }
    events.push({ ph: 'i', s: 'p', name: 'deadlock', ts: microseconds(atMs), pid: TOTALS_PROCESS, tid: 0, args })
  }
  const { overTime } = profile
  overTime.lock.forEach((_, step) => {
    const args = Object.fromEntries(CAUSES.map((cause) => [cause, overTime[cause][step] / overTime.stepMs]))
    events.push({ ph: 'C', name: 'waiters', ts: microseconds(step * overTime.stepMs), pid: TOTALS_PROCESS, args })
  })
  return JSON.stringify({ displayTimeUnit: 'ms', traceEvents: events })
}

function sliceOf(wait: Wait): object {
  const ts = microseconds(wait.startMs)
  const args = {
    waiter: `${wait.locker} ${codeLabel(wait)}`,
    mode: modeLabel(wait.mode),
    outcome: wait.outcome,
    blockedBy: wait.blockedBy.map((party) => `${party.locker} ${codeLabel(party)}${party.queued ? ', queued' : ''}`),
  }
  return { ph: 'X', cat: 'lock', name: objectLabel(wait), ts, dur: microseconds(wait.startMs + wait.waitMs) - ts, args }
}
