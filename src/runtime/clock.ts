/**
 * The engine's clocks and timers. The lint lets no other file in `src` use the platform's own.
 *
 * A program's tests may fake timers and clocks, before or after they load this package. The engine must go on running,
 * and its deadlines must stay on the same clock as its other threads'. So this module keeps the real functions that it
 * finds as it loads, and uses a substitute for any that is already fake.
 */
import { performance } from 'node:perf_hooks'
import timers from 'node:timers'
import { SubstituteTimer, type Timer } from './substitute-timer.js'

export type { Timer }

const doNothing = (): void => {}

/** A real timer keeps its callback in a field that no fake one has. If that field goes, the substitute still works. */
function startsRealTimers<T>(start: (callback: () => void) => T, stop: (timer: T) => void, field: string): boolean {
  const timer = start(doNothing)
  const isReal = field in Object(timer)
  stop(timer)
  return isReal
}

/** Sinon's fakes, which Vitest and Jest use, name their clock. Jest's older ones are mock functions. */
const isFake = (found: object): boolean => 'clock' in found || '_isMockFunction' in found

const found = { ...timers }
const hasTimeout = startsRealTimers((run) => found.setTimeout(run, 1), found.clearTimeout, '_onTimeout')
const hasInterval = startsRealTimers((run) => found.setInterval(run, 1), found.clearInterval, '_onTimeout')
const hasImmediate = startsRealTimers((run) => found.setImmediate(run), found.clearImmediate, '_onImmediate')

export const setTimeout: (callback: () => void, delayMs: number) => Timer = hasTimeout
  ? found.setTimeout
  : (callback, delayMs) => new SubstituteTimer(callback, Math.max(delayMs, 1), false)

export const setInterval: (callback: () => void, delayMs: number) => Timer = hasInterval
  ? found.setInterval
  : (callback, delayMs) => new SubstituteTimer(callback, Math.max(delayMs, 1), true)

export const setImmediate: (callback: () => void) => unknown = hasImmediate
  ? found.setImmediate
  : (callback) => new SubstituteTimer(callback, 0, false)

const clearRealTimer = hasTimeout ? found.clearTimeout : found.clearInterval

export function clearTimeout(timer: Timer | undefined): void {
  if (timer instanceof SubstituteTimer) timer.cancel()
  else if (timer) clearRealTimer(timer as NodeJS.Timeout)
}

export const clearInterval = clearTimeout

export const queueMicrotask: (callback: () => void) => void = isFake(globalThis.queueMicrotask)
  ? (callback) => void Promise.resolve().then(callback)
  : globalThis.queueMicrotask

/** Runs the callback once the promise jobs that are ready have run. */
// eslint-disable-next-line @typescript-eslint/unbound-method -- it makes no use of `this`
export const nextTick: (callback: () => void) => unknown = isFake(process.nextTick) ? setImmediate : process.nextTick

/** Resolves once the event loop has turned. */
export const nextTurn = (): Promise<void> => new Promise((resolve) => setImmediate(resolve))

/** Rejects with the signal's reason if that aborts. With `ref: false` it does not keep the event loop alive. */
export function sleep(delayMs: number, { signal, ref }: { signal?: AbortSignal; ref?: boolean } = {}): Promise<void> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted()
    const abort = (): void => {
      clearTimeout(timer)
      reject(signal!.reason)
    }
    const timer = setTimeout(() => {
      signal?.removeEventListener('abort', abort)
      resolve()
    }, delayMs)
    if (ref === false) timer.unref()
    signal?.addEventListener('abort', abort, { once: true })
  })
}

/** A spy shadows `now` on the instance, so the class's is taken. Bun has it only on the instance. */
const inherited = Object.getPrototypeOf(performance) as typeof performance
const threadClockMs = ('now' in inherited ? inherited : performance).now.bind(performance)

/** Keeps every reading far from 0, which shared memory uses for "never". */
const EARLIEST_READING_MS = 1e8
const CALIBRATIONS = 8

/**
 * What to add to this thread's clock to get the one that all threads share. In Node that is the process's uptime,
 * which is slower to read. In Bun and Deno every steady clock starts with its thread, so the origin is the time of day
 * at which the thread started.
 */
function findOriginMs(): number {
  if (process.versions.bun ?? process.versions.deno) return performance.timeOrigin
  let originMs = 0
  // The thread may be preempted between two readings, so the closest pair counts.
  for (let attempt = 0, closestMs = Infinity; attempt < CALIBRATIONS; attempt++) {
    const beforeMs = threadClockMs()
    const uptimeMs = process.uptime() * 1000
    const gapMs = threadClockMs() - beforeMs
    if (gapMs >= closestMs) continue
    closestMs = gapMs
    originMs = uptimeMs - (beforeMs + gapMs / 2)
  }
  return EARLIEST_READING_MS + originMs
}

const ORIGIN_MS = findOriginMs()

/** Milliseconds on a clock that every thread of the process shares and that never steps. */
export const nowMs = (): number => ORIGIN_MS + threadClockMs()

/** Microseconds on the system's steady clock. It is slower than `nowMs`, but exactly the same in all Node's threads. */
export const systemClockUs = (): number => Number(process.hrtime.bigint()) / 1000

/** How long this thread's event loop has had nothing to do. Undefined where the runtime does not say. */
export const idleMs = (): number | undefined => performance.nodeTiming?.idleTime || undefined

/** The time of day, in milliseconds since 1970. It steps when the system's clock is set. */
export const wallClockMs: () => number = /^function now\(\) \{\s*\[native code]/.test(String(Date.now))
  ? Date.now
  : (process.getBuiltinModule('node:vm').runInNewContext('Date.now') as () => number)
