import type { Codec } from './codec.js'
import { explain, Refusal, within } from './refusal.js'
import { checkArray, checkDepth, checkNoSymbolKeys, isPlainObject, unsupported } from './shapes.js'
import { appendText, readText } from './text.js'

/** Refuses whatever `JSON.stringify` would drop or replace. */
function check(value: unknown, depth: number): void {
  if (typeof value === 'string' || typeof value === 'boolean' || value === null) return
  if (typeof value === 'number' && Number.isFinite(value) && !Object.is(value, -0)) return
  if (typeof value !== 'object') throw unsupported(value)
  checkDepth(depth)
  let step: string | number = 0
  if (Array.isArray(value)) checkArray(value)
  else if (isPlainObject(value)) checkNoSymbolKeys(value)
  else throw unsupported(value)
  if (typeof (value as { toJSON?: unknown }).toJSON === 'function') throw new Refusal('an object with a toJSON method')
  try {
    if (Array.isArray(value)) for (step = 0; step < value.length; step++) check(value[step], depth + 1)
    else for (step in value) check(value[step], depth + 1)
  } catch (error) {
    throw within(error, step)
  }
}

export const jsonCodec: Codec = {
  encode(value, out) {
    try {
      check(value, 0)
      appendText(JSON.stringify(value), out)
    } catch (error) {
      throw explain(error, "the 'json' value encoding", "Convert it to plain JSON data, or use the 'msgpack' encoding")
    }
  },
  decode: (source, start, end): unknown => JSON.parse(readText(source, start, end)),
}
