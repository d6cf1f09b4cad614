// JSON for all that the encodings hold. What JSON lacks is an object with one property, whose name starts with `$`.
import { invalid } from '../../common/errors.js'
import { describeValue, printable } from '../../common/printable.js'
import { TYPED_ARRAYS } from '../../common/codecs/msgpack-format.js'
import { classNameOf, MAX_DEPTH } from '../../common/codecs/shapes.js'

type Revive = (inner: unknown) => unknown
/** Returns `MALFORMED` for a body that the tag cannot have. */
type Tag = (body: unknown, revive: Revive) => unknown

const MALFORMED = Symbol('malformed')

const mapValues = (object: object, change: Revive): object =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value)]))

const isRecord = (value: unknown): value is object =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

const fromText =
  (pattern: RegExp, convert: (text: string) => unknown): Tag =>
  (body) =>
    typeof body === 'string' && pattern.test(body) ? convert(body) : MALFORMED

const fromBase64 = (convert: (bytes: Buffer) => unknown): Tag =>
  fromText(/^[\w+/-]*={0,2}$/, (text) => convert(Buffer.from(text, 'base64')))

function typedArrayTag(name: string): Tag {
  const Class = (globalThis as unknown as Record<string, Uint8ArrayConstructor>)[name]
  return fromBase64((bytes) =>
    bytes.length % Class.BYTES_PER_ELEMENT === 0 ? new Class(Uint8Array.from(bytes).buffer) : MALFORMED,
  )
}

/** `Date` alone would take the 30th of February for a day in March. */
function dateOf(text: string): unknown {
  const [day, time] = text.split(/[T ]/)
  const date = new Date(time ? `${day}T${time.replace(/([+-]\d\d)(\d\d)$/, '$1:$2')}` : day)
  return !Number.isNaN(date.getTime()) && new Date(day).toJSON()?.startsWith(day) ? date : MALFORMED
}

const isPair = (entry: unknown): boolean => Array.isArray(entry) && entry.length === 2

const TAGS = new Map<string, Tag>([
  ['$bytes', fromBase64((bytes) => bytes)],
  ['$bigint', fromText(/^-?\d+$/, BigInt)],
  ['$number', fromText(/^(NaN|-?Infinity|-0)$/, Number)],
  ['$date', fromText(/^[+-]?\d{4,6}-\d\d-\d\d([T ][\d:.]+(Z|[+-]\d\d:?\d\d))?$/, dateOf)],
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
    const advice = tag === '$date' ? '. Write a day as 2026-01-31, and a time as 2026-01-31T12:00:00Z' : ''
    throw invalid(`${tag} cannot be ${describeValue(body)}${advice}`)
  }
  return revived
}

/** One line, in which nothing can steer a terminal. */
export const toTaggedJson = (value: unknown): string => printable(JSON.stringify(toPlain(value)))

export function parseTaggedJson(text: string): unknown {
  let plain: unknown
  try {
    plain = JSON.parse(text)
  } catch (error) {
    throw invalid(`it is not JSON (${printable((error as Error).message)})`)
  }
  if (/\d{16}/.test(text)) checkIntegers(text)
  return fromPlain(plain, 0)
}

/** Other languages write 64-bit ids as plain numbers, which parsing would round. */
function checkIntegers(json: string): void {
  for (const token of json.replace(/\\./g, '').matchAll(/"[^"]*"|[\d.eE+-]+/g)) {
    const [digits] = token
    if (!/^-?\d{16,300}$/.test(digits) || String(Number(digits)) === digits) continue
    if (BigInt(Number(digits)) !== BigInt(digits)) {
      throw invalid(`a number cannot hold ${digits} exactly. Write it as a string, or as {"$bigint":"${digits}"}`)
    }
  }
}
