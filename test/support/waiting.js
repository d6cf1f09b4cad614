import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'

/** For a timeout that is there only to end a hang. A crowded machine can stall a thread for seconds. */
export const PATIENCE_MS = 60_000

/** Resolves to the first truthy result of `check`. */
export async function until(check) {
  const deadlineMs = performance.now() + PATIENCE_MS
  for (let tries = 0; ; tries++) {
    const result = await check()
    if (result) return result
    if (performance.now() > deadlineMs) throw new Error(`waited ${PATIENCE_MS} ms in vain for ${check}`)
    await (tries < 3 ? nextTurn() : sleep(Math.min(tries / 3, 10)))
  }
}

/** Whether a promise is unsettled after a few turns of the event loop. */
export async function isPending(promise, turns = 5) {
  let pending = true
  const settled = () => (pending = false)
  promise.then(settled, settled)
  for (let turn = 0; turn < turns; turn++) await nextTurn()
  return pending
}
