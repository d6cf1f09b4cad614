// Bounds an encoder's walk over a value, which may contain itself or refer many times to the same parts.
import { types } from 'node:util'
import { Refusal, tooLarge } from './refusal.js'
import { MAX_DEPTH } from './shapes.js'

const MAX_BYTES = 2 ** 30
/** A value is measured once its walk has got this far, so that ordinary values never pay for that. */
const MEASURE_AFTER_BYTES = 2 ** 21
/** Measuring a smaller part again costs less than remembering its size. */
const REMEMBERED_BYTES = 256

/** Makes `container` the ancestor at `depth`. A cycle is refused at its first repeat, so no part is written twice. */
export function descend(ancestors: object[], container: object, depth: number): void {
  for (let level = 0; level < depth; level++) {
    if (ancestors[level] === container) throw new Refusal('a cycle', 'Refer to the outer part by an id instead')
  }
  if (depth >= MAX_DEPTH) throw new Refusal(`nesting deeper than ${MAX_DEPTH} levels`, 'Flatten it')
  ancestors[depth] = container
}

/** The state of one walk. A getter may start another walk meanwhile, so none is shared. */
export class Walk {
  readonly ancestors: object[]
  private bytesUntilMeasuring = MEASURE_AFTER_BYTES

  constructor(root: object) {
    this.ancestors = [root]
  }

  /** Notes that the encoding takes at least `bytes` more, and refuses a value that cannot fit. */
  count(bytes: number): void {
    if ((this.bytesUntilMeasuring -= bytes) < 0) this.measure()
  }

  private measure(): void {
    this.bytesUntilMeasuring = Infinity
    new Measurement().add(this.ancestors[0], 0)
  }
}

/**
 * A lower bound on the size of a value in any encoding. It takes time in proportion to the value's distinct parts,
 * whereas writing forty arrays that each hold the next one twice would take hours.
 */
class Measurement {
  private readonly sizes = new Map<object, number>()
  private readonly ancestors: object[] = []
  private bytes = 0

  /** Returns false at a cycle or too deep a nesting. The encoder will get there too, and can say where it is. */
  add(value: unknown, depth: number): boolean {
    if (typeof value === 'string') return this.grow(1 + value.length)
    if (typeof value !== 'object' || value === null) return this.grow(1)
    if (ArrayBuffer.isView(value)) return this.grow(1 + value.byteLength)
    const known = this.sizes.get(value)
    if (known !== undefined) return this.grow(known)
    if (depth >= MAX_DEPTH || (depth > 0 && this.ancestors.lastIndexOf(value, depth - 1) >= 0)) return false
    this.ancestors[depth] = value
    const before = this.bytes++
    for (const part of partsOf(value)) if (!this.add(part, depth + 1)) return false
    if (this.bytes - before >= REMEMBERED_BYTES) this.sizes.set(value, this.bytes - before)
    return true
  }

  private grow(bytes: number): true {
    if ((this.bytes += bytes) > MAX_BYTES) throw tooLarge(MAX_BYTES, 'Split the value')
    return true
  }
}

function partsOf(container: object): Iterable<unknown> {
  if (Array.isArray(container)) return Object.values<unknown>(container)
  if (types.isSet(container)) return container
  if (types.isMap(container)) return [...container.keys(), ...container.values()]
  return types.isDate(container) ? [] : [...Object.keys(container), ...(Object.values(container) as unknown[])]
}
