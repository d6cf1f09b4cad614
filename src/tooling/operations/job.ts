import type { EngineClient } from '../../api/local/engine-client.js'
import type { Environment } from '../../api/types/index.js'
import { nowMs } from '../../runtime/clock.js'
import { Tools } from '../../runtime/memory/pacing.js'

/** What an operation has to work with. It runs in the process that has the environment open. */
export interface Job {
  readonly env: Environment
  /** What is behind `env`: its membership and engine. */
  readonly context: EngineClient
  /** Aborted when the tool has gone, or the application is closing the environment and waits for this job to end. */
  readonly signal: AbortSignal
  /** The tool's next piece of input, or undefined at the end. Like `write`, it rejects once `signal` is aborted. */
  read(): Promise<Buffer | undefined>
  /** Resolves when the tool has room for more. It takes the bytes over. */
  write(bytes: Buffer): Promise<void>
  /** Says how far the work is, for a terminal. Calling it often is cheap. */
  progress(text: string): void
  /** For what must be undone when the tool disconnects or dies, which may be several calls later. */
  onDisconnect(cleanUp: () => Promise<unknown>): void
}

/** Passes on a report only now and then, and none of work that ends quickly. */
export function throttled(report: (text: string) => void): (text: string) => void {
  let lastMs = nowMs()
  return (text) => {
    if (nowMs() - lastMs < Tools.ProgressMs) return
    lastMs = nowMs()
    report(text)
  }
}

/** Stops waiting when the signal is aborted. The work itself goes on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason)
    if (signal.aborted) abort()
    signal.addEventListener('abort', abort)
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort))
  })
}
