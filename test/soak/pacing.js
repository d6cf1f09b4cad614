import { setTimeout as sleep } from 'node:timers/promises'

/** Whatever takes longer than this is taken to hang. */
export const PATIENCE_MS = 90_000

/** Resolves to the condition's first true value. */
export async function waitUntil(what, condition) {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await sleep(50)) {
    const value = await condition()
    if (value) return value
  }
  throw new Error(`waited in vain until ${what}`)
}

/** Resolves to false if the signal aborts first. */
export const pause = (ms, signal) => sleep(ms, true, { signal }).catch(() => false)
