import { describeValue } from '../printable.js'
import { isBytes, isDate } from './shapes.js'

const SHOWN_BYTES = 24
const SHOWN_DEPTH = 3
/** An array takes no further element once its text is this long. */
const SHOWN_ARRAY_CHARS = 80

/** A decoded key as short, printable text for a message. */
export const describeKey = (key: unknown): string => describe(key, 0)

function describe(key: unknown, depth: number): string {
  if (isBytes(key)) {
    return `<${Buffer.from(key.subarray(0, SHOWN_BYTES)).toString('hex')}${key.length > SHOWN_BYTES ? '...' : ''}>`
  }
  if (Array.isArray(key)) return describeArray(key, depth)
  if (typeof key === 'object' && key !== null && isDate(key)) return key.toJSON() ?? 'an invalid Date'
  return describeValue(key)
}

function describeArray(array: unknown[], depth: number): string {
  let text = ''
  for (const element of array) {
    if (text) text += ', '
    if (depth === SHOWN_DEPTH || text.length > SHOWN_ARRAY_CHARS) return `[${text}...]`
    text += describe(element, depth + 1)
  }
  return `[${text}]`
}
