import { invalid } from './errors.js'
import { describeValue } from './printable.js'

const DIGITS = 16
const FORM = /^[0-9a-f]{15}[08]$/

/** A position is a place between two log records, in hexadecimal. That of a commit is where its record ends. */
export const encodePosition = (lsn: number): string => lsn.toString(16).padStart(DIGITS, '0')

/** `name` is what the caller calls the argument. */
export function decodePosition(position: unknown, name: string): number {
  const lsn = typeof position === 'string' && FORM.test(position) ? parseInt(position, 16) : NaN
  if (lsn > 0 && Number.isSafeInteger(lsn)) return lsn
  throw invalid(`${name} must be a position, as env.position() and a change feed give, not ${describeValue(position)}`)
}
