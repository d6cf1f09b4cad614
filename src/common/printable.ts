/** Controls, line separators, marks that reorder text, and halves of surrogate pairs. */
const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}\ufeff]/gu

const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' }

/** Escapes whatever would let a user's text break a line or steer a terminal. */
export const printable = (text: string): string =>
  text.replace(UNPRINTABLE, (char) => SHORT_ESCAPES[char] ?? `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)

/** `text` in double quotes, printable, and cut short after `maxChars`. */
export function quote(text: string, maxChars = 60): string {
  const shown = printable(text.slice(0, maxChars).replace(/["\\]/g, '\\$&'))
  return text.length > maxChars ? `"${shown}"...` : `"${shown}"`
}

/** Names any value for an error message, briefly and without running its code. */
export function describeValue(value: unknown): string {
  switch (typeof value) {
    case 'string':
      return quote(value)
    case 'number':
      return Object.is(value, -0) ? '-0' : String(value)
    case 'bigint':
      return BigInt.asIntN(256, value) === value ? `${value}n` : 'a huge bigint'
    case 'function':
    case 'symbol':
      return `a ${typeof value}`
    case 'object':
      return value === null ? 'null' : describeObject(value)
    default:
      return String(value)
  }
}

function describeObject(value: object): string {
  const name = (Object.getPrototypeOf(value) as { constructor?: { name?: unknown } } | null)?.constructor?.name
  if (name === 'Array') return 'an array'
  return typeof name === 'string' && name !== '' && name !== 'Object'
    ? `an instance of ${printable(name.slice(0, 60))}`
    : 'an object'
}
