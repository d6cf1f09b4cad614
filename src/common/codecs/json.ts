import { constants } from 'node:buffer'
import type { Codec } from './codec.js'
import { explain, Refusal, tooLarge, within } from './refusal.js'
import { checkArray, checkNoSymbolKeys, isPlainObject, unsupported } from './shapes.js'
import { appendText, readText } from './text.js'
import { descend, Walk } from './walk.js'

/** Refuses whatever `JSON.stringify` would drop or replace. */
function check(value: unknown, depth: number, walk?: Walk): void {
  if (typeof value === 'string') return walk?.count(value.length)
  if (typeof value === 'boolean' || value === null) return
  if (typeof value === 'number' && Number.isFinite(value) && !Object.is(value, -0)) return
  if (typeof value !== 'object') throw unsupported(value)
  walk ??= new Walk(value)
  descend(walk.ancestors, value, depth)
  let step: string | number = 0
  if (Array.isArray(value)) checkArray(value)
  else if (isPlainObject(value)) checkNoSymbolKeys(value)
  else throw unsupported(value)
  if (typeof (value as { toJSON?: unknown }).toJSON === 'function') throw new Refusal('an object with a toJSON method')
  try {
    if (Array.isArray(value)) {
      walk.count(value.length)
      for (step = 0; step < value.length; step++) check(value[step], depth + 1, walk)
    } else {
      for (step in value) {
        walk.count(1 + step.length)
        check(value[step], depth + 1, walk)
      }
    }
  } catch (error) {
    throw within(error, step)
  }
}

function stringify(value: unknown): string {
  try {
    return JSON.stringify(value)
  } catch (error) {
    const isTooLong = (error as Error | undefined)?.message === 'Invalid string length'
    throw isTooLong ? tooLarge(constants.MAX_STRING_LENGTH, 'Split the value') : error
  }
}

export const jsonCodec: Codec = {
  encode(value, out) {
    try {
      check(value, 0)
      appendText(stringify(value), out)
    } catch (error) {
      throw explain(error, "the 'json' value encoding", "Convert it to plain JSON data, or use the 'msgpack' encoding")
    }
  },
  decode: (source, start, end): unknown => JSON.parse(readText(source, start, end)),
}
