/** Turns a throw into a rejection. Unlike an async function it passes a promise on as it is, handled or not. */
export function promised<T>(start: () => Promise<T>): Promise<T> {
  try {
    return start()
  } catch (error) {
    return Promise.reject(error)
  }
}

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as { then?: unknown } | null | undefined)?.then === 'function'

/** Awaiting it makes no call, and goes on with an empty stack. */
export const RESOLVED = Promise.resolve()
