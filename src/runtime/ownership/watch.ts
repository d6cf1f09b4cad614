import { clearInterval, setInterval } from '../clock.js'
import { Polls } from '../memory/pacing.js'

/** One timer serves all of a thread's checks, so that many idle environments wake it no more often than one. */
const checks = new Set<() => void>()
let timer: ReturnType<typeof setInterval> | undefined

/** Runs a check now and then, until the returned function is called. One that fails is simply run again. */
export function watch(check: () => Promise<void>): () => void {
  let isRunning = false
  const run = (): void => {
    if (isRunning) return
    isRunning = true
    void check()
      .catch(() => undefined)
      .then(() => (isRunning = false))
  }
  checks.add(run)
  timer ??= setInterval(() => checks.forEach((each) => each()), Polls.DirectoryMs)
  timer.unref()
  return () => {
    if (!checks.delete(run) || checks.size > 0) return
    clearInterval(timer)
    timer = undefined
  }
}
