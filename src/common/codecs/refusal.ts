import { invalid } from '../errors.js'
import { printable } from '../printable.js'

const SHOWN_PATH_STEPS = 8

/** Thrown inside a codec at something that would not come back unchanged. It gathers the path as it unwinds. */
export class Refusal extends Error {
  readonly advice: string | undefined
  readonly path: Array<string | number> = []
  /** False if the fault is the whole value's, so that the place where it was noticed means nothing. */
  hasPlace = true

  constructor(what: string, advice?: string) {
    super(what)
    this.advice = advice
  }
}

export function tooLarge(maxBytes: number, advice: string): Refusal {
  const refusal = new Refusal(`more than ${maxBytes} bytes, counting a shared part each time that it occurs`, advice)
  refusal.hasPlace = false
  return refusal
}

/** Notes that `error` arose under the property or index `step`. */
export function within(error: unknown, step: string | number): unknown {
  if (error instanceof Refusal && error.hasPlace) error.path.unshift(step)
  return error
}

/** Makes the caller's error from a Refusal. `encoding` reads like "the 'json' value encoding". */
export function explain(error: unknown, encoding: string, usualAdvice: string): unknown {
  if (!(error instanceof Refusal)) return error
  const steps = error.path.slice(0, SHOWN_PATH_STEPS)
  const path = steps
    .map((step) => (typeof step === 'number' ? `[${step}]` : `.${printable(step.slice(0, 40))}`))
    .join('')
  const place = path && ` (at ${path}${error.path.length > steps.length ? '...' : ''})`
  return invalid(`${encoding} cannot hold ${error.message}${place}. ${error.advice ?? usualAdvice}.`)
}
