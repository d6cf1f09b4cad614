// JSON for all that the encodings hold. What JSON lacks is an object with one property, whose name starts with `$`.
import { invalid } from '../../common/errors.js'
import { describeValue, printable } from '../../common/printable.js'
import { TYPED_ARRAYS } from '../../common/codecs/msgpack-format.js'
import { classNameOf, MAX_DEPTH } from '../../common/codecs/shapes.js'

type Revive = (inner: unknown) => unknown
/** Returns `MALFORMED` for a body that the tag cannot have. */
type Tag = (body: unknown, revive: Revive) => unknown

const MALFORMED = Symbol('malformed')
/** A number with at most 15 digits and a two-digit exponent always survives parsing. */
const MAY_BE_ROUNDED = /[\d.]{16}|\d[eE][+-]?\d{3}/
const MAX_PRECISION = 100

const mapValues = (object: object, change: Revive): object =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value)]))

const isRecord = (value: unknown): value is object =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

const fromText =
  (pattern: RegExp, convert: (text: string) => unknown): Tag =>
  (body) =>
    typeof body === 'string' && pattern.test(body) ? convert(body) : MALFORMED

/** Node's decoder drops a last character that makes no whole byte, so text that was cut off would pass unnoticed. */
function bytesOfBase64(text: string): Buffer | undefined {
  const digits = text.replace(/=+$/, '')
  if (digits !== text && text.length % 4 !== 0) return undefined
  const bytes = Buffer.from(digits, 'base64')
  const lastGroup = bytes.subarray(bytes.length - (bytes.length % 3)).toString('base64url')
  const givenGroup = digits.slice(digits.length - (digits.length % 4))
  return lastGroup === givenGroup.replaceAll('+', '-').replaceAll('/', '_') ? bytes : undefined
}

/** PostgreSQL and MIME break base64 into lines. */
const fromBase64 = (convert: (bytes: Buffer) => unknown): Tag =>
  fromText(/^[\w+/\r\n-]*(=[\r\n]*){0,2}$/, (text) => {
    const bytes = bytesOfBase64(text.replace(/[\r\n]/g, ''))
    return bytes ? convert(bytes) : MALFORMED
  })

function typedArrayTag(name: string): Tag {
  const Class = (globalThis as unknown as Record<string, Uint8ArrayConstructor>)[name]
  return fromBase64((bytes) =>
    bytes.length % Class.BYTES_PER_ELEMENT === 0 ? new Class(Uint8Array.from(bytes).buffer) : MALFORMED,
  )
}

/** The offset may have hours alone, or seconds too, as PostgreSQL writes it. */
const DATE = /^([+-]?\d{4,6}-\d\d-\d\d)(?:[T ]([\d:.]+) ?(?:Z|([+-])([01]\d|2[0-3])(?::?([0-5]\d)(?::([0-5]\d))?)?))?$/

function dateOf(text: string): unknown {
  const [, day, time = '00:00', sign, hours = 0, minutes = 0, seconds = 0] = DATE.exec(text)!
  const offsetMs = (sign === '-' ? -1000 : 1000) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds))
  const date = new Date(Date.parse(`${day}T${time}Z`) - offsetMs)
  // `Date` alone would take the 30th of February for a day in March.
  return !Number.isNaN(date.getTime()) && new Date(day).toJSON()?.startsWith(day) ? date : MALFORMED
}

const isPair = (entry: unknown): boolean => Array.isArray(entry) && entry.length === 2

const TAGS = new Map<string, Tag>([
  ['$bytes', fromBase64((bytes) => bytes)],
  ['$bigint', fromText(/^-?\d+$/, BigInt)],
  ['$number', fromText(/^(NaN|-?Infinity|-0)$/, Number)],
  ['$date', fromText(DATE, dateOf)],
  ['$undefined', (body) => (body === true ? undefined : MALFORMED)],
  ['$set', (body, revive) => (Array.isArray(body) ? new Set(body.map(revive)) : MALFORMED)],
  [
    '$map',
    (body, revive) =>
      Array.isArray(body) && body.every(isPair)
        ? new Map((body as unknown[][]).map(([key, value]) => [revive(key), revive(value)]))
        : MALFORMED,
  ],
  // An object of the user's own that would pass for a tag.
  ['$object', (body, revive) => (isRecord(body) ? mapValues(body, revive) : MALFORMED)],
  ...(TYPED_ARRAYS as string[]).map((name): [string, Tag] => [`$${name}`, typedArrayTag(name)]),
])

function tagOf(object: object): string | undefined {
  const names = Object.keys(object)
  return names.length === 1 && TAGS.has(names[0]) ? names[0] : undefined
}

function toPlain(value: unknown): unknown {
  if (value === undefined) return { $undefined: true }
  if (typeof value === 'bigint') return { $bigint: String(value) }
  if (Object.is(value, -0)) return { $number: '-0' }
  if (typeof value === 'number' && !Number.isFinite(value)) return { $number: String(value) }
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(toPlain)
  if (value instanceof Date) return { $date: value.toISOString() }
  if (value instanceof Set) return { $set: [...value].map(toPlain) }
  if (value instanceof Map) return { $map: [...value].map(toPlain) }
  if (ArrayBuffer.isView(value)) {
    const base64 = Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('base64')
    return { [Buffer.isBuffer(value) ? '$bytes' : `$${classNameOf(value) as string}`]: base64 }
  }
  return tagOf(value) ? { $object: mapValues(value, toPlain) } : mapValues(value, toPlain)
}

function fromPlain(value: unknown, depth: number): unknown {
  if (value === Infinity || value === -Infinity) throw invalid('a number is too large')
  if (typeof value !== 'object' || value === null) return value
  if (depth > MAX_DEPTH + 1) throw invalid(`the JSON is nested deeper than ${MAX_DEPTH} levels`)
  const revive: Revive = (inner) => fromPlain(inner, depth + 1)
  if (Array.isArray(value)) return value.map(revive)
  const tag = tagOf(value)
  if (!tag) return mapValues(value, revive)
  const body = (value as Record<string, unknown>)[tag]
  const revived = TAGS.get(tag)!(body, revive)
  if (revived === MALFORMED) {
    throw invalid(`${tag} cannot be ${describeValue(body)}${adviceFor(tag)}`)
  }
  return revived
}

function adviceFor(tag: string): string {
  if (tag === '$date') return '. Write a day as 2026-01-31, and a time with its zone, as 2026-01-31T12:00:00Z'
  return /^\$bytes$|Array$/.test(tag) ? '. It is not base64, or it has been cut off' : ''
}

/** One line, with no control character that a terminal would obey. */
export const toTaggedJson = (value: unknown): string => printable(JSON.stringify(toPlain(value)))

export function parseTaggedJson(text: string): unknown {
  let plain: unknown
  try {
    plain = JSON.parse(text)
  } catch (error) {
    throw invalid(`it is not JSON (${printable((error as Error).message)})`)
  }
  if (MAY_BE_ROUNDED.test(text)) checkNumbers(text)
  return fromPlain(plain, 0)
}

/** Other languages write 64-bit ids and long decimals as plain numbers, which parsing would round. */
function checkNumbers(json: string): void {
  for (const [token] of json.replace(/\\./g, '').matchAll(/"[^"]*"|-?\d[\d.eE+-]*/g)) {
    if (token.startsWith('"') || !MAY_BE_ROUNDED.test(token) || survivesParsing(token)) continue
    const shown = token.length > 60 ? `${token.slice(0, 60)}...` : token
    const orBigint = /^-?\d+$/.test(token) ? `, or as {"$bigint":"${shown}"}` : ''
    throw invalid(`a number cannot hold ${shown} exactly. Write it as a string${orBigint}`)
  }
}

const significantDigits = (text: string): string => /[1-9](\d*[1-9])?/.exec(text.replace(/\.|e.*/gi, ''))?.[0] ?? ''

/** Whether the number prints with the same digits again. That holds for 0.1, and for C's 0.10000000000000001. */
function survivesParsing(token: string): boolean {
  const number = Number(token)
  // `fromPlain` refuses it, as too large.
  if (!Number.isFinite(number)) return true
  if (/^-?\d+$/.test(token)) return String(number) === token || BigInt(number) === BigInt(token)
  const digits = significantDigits(token)
  if (digits === significantDigits(String(number))) return true
  return digits.length <= MAX_PRECISION && digits === significantDigits(number.toPrecision(digits.length))
}
