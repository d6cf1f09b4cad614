// Tests of what kind of object a value is. They hold across realms, where `instanceof` does not.
import { types } from 'node:util'
import { describeValue } from '../printable.js'
import { Refusal } from './refusal.js'

/** Well inside the call stack of every thread, for the writer and for the reader. */
export const MAX_DEPTH = 256

/** The built-in class, and the subclasses that Sinon, Jest and Vitest put in its place while they fake the clock. */
const DATE_CLASSES: readonly unknown[] = ['Date', 'ClockDate', 'MockDate']

export const isBytes = (value: unknown): value is Uint8Array => value instanceof Uint8Array || types.isUint8Array(value)

/** A subclass has its own name, so a match means the built-in class of some realm. */
export const classNameOf = (value: object): unknown =>
  (Object.getPrototypeOf(value) as { constructor?: { name?: unknown } } | null)?.constructor?.name

/** Whatever `new Date()` makes is a date, also after a fake clock has been removed. Other subclasses are not. */
export const isDate = (value: object): value is Date =>
  types.isDate(value) && (Object.getPrototypeOf(value) === Date.prototype || DATE_CLASSES.includes(classNameOf(value)))

export function isPlainObject(value: object): value is Record<string, unknown> {
  const prototype: unknown = Object.getPrototypeOf(value)
  if (prototype === Object.prototype || prototype === null) return true
  return Object.getPrototypeOf(prototype) === null && classNameOf(value) === 'Object'
}

export const unsupported = (value: unknown): Refusal => new Refusal(describeValue(value))

/** Refuses an array that is more, or less, than a list of elements. */
export function checkArray(array: unknown[]): void {
  if (array.constructor !== Array && classNameOf(array) !== 'Array') throw unsupported(array)
  if (Object.values(array).length !== array.length) {
    throw new Refusal('an array with holes or named properties', 'Copy it with Array.from()')
  }
}

export function checkNoSymbolKeys(object: object): void {
  for (const symbol of Object.getOwnPropertySymbols(object)) {
    if (Object.prototype.propertyIsEnumerable.call(object, symbol)) {
      throw new Refusal('a property whose key is a symbol', 'Use a string key')
    }
  }
}

export function timeOf(date: Date): number {
  const time = date.getTime()
  if (Number.isNaN(time)) throw new Refusal('an invalid Date', 'Check where it was parsed')
  return time
}
