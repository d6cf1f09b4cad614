import { Procedure, type Outcome, type Steps, type Wait } from './wait.js'

/**
 * A step that runs work as far as it can go at once, so that work which seldom waits seldom costs its caller a
 * procedure. That first part must take no snapshot, since no procedure is there yet to release one after a restart.
 */
export function eagerly<T>(steps: Steps<T>): Outcome<T> {
  const { done, value } = steps.next()
  return done ? value : new Procedure(resume(steps, value))
}

function* resume<T>(steps: Steps<T>, wait: Wait | undefined): Steps<T> {
  try {
    yield wait
  } catch (error) {
    const { done, value } = steps.throw(error)
    return done ? value : yield* resume(steps, value)
  }
  return yield* steps
}
