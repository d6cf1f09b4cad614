import { AsyncLocalStorage } from 'node:async_hooks'

const current = new AsyncLocalStorage<FaultScope>()
const open = new Set<FaultScope>()

/** One environment's work on a thread that serves several. An error that nobody catches there is its fault alone. */
export class FaultScope {
  private onFault: ((error: unknown) => void) | undefined

  constructor(onFault: (error: unknown) => void) {
    this.onFault = onFault
    open.add(this)
  }

  /** Tells the scope whose work threw the error. If that is not known, it tells all. */
  static report(this: void, error: unknown): void {
    const known = current.getStore()
    for (const scope of known ? [known] : [...open]) scope.onFault?.(error)
  }

  /** Whatever `work` starts belongs to the scope too. */
  run<T>(work: () => T): T {
    return current.run(this, work)
  }

  /** Later errors are those of work that is unwinding, and are dropped. */
  close(): void {
    this.onFault = undefined
    open.delete(this)
  }
}
