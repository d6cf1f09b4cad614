// Remembers the lists of property names that a thread has decoded, so that a name is read from its bytes only once.
import { readText } from './text.js'

type Build = (values: unknown[]) => object

/** Objects with more properties are most likely dictionaries, whose names do not come again. */
export const MAX_LAYOUT_PROPERTIES = 64
const SLOT_BITS = 15
/** At this many, all are forgotten. That bounds the memory, and keeps the table half empty. */
export const MAX_LAYOUTS = 2 ** (SLOT_BITS - 1)
/** Names that were chosen to collide cost no more than this. */
const MAX_PROBES = 32
/** Compiling a literal costs about what it saves on this many objects. */
export const USES_BEFORE_COMPILING = 100

/** A list of property names: those of `parent`, and one more. */
export class Layout {
  readonly parent: Layout | undefined
  readonly name: string
  readonly hash: number
  /** The name's length in bytes, and its first and last four. Those of a shorter name are padded with zeros. */
  readonly length: number
  readonly first: number
  readonly last: number
  /** The words between those two. */
  readonly middle: number[] | undefined
  /** The layout that extended this one last, which is most likely the next to. */
  next: Layout | undefined = undefined
  private uses = 0
  private literal: Build | undefined = undefined

  constructor(parent?: Layout, name = '', hash = 0, length = 0, first = 0, last = 0, middle?: number[]) {
    this.parent = parent
    this.name = name
    this.hash = hash
    this.length = length
    this.first = first
    this.last = last
    this.middle = middle
  }

  build(values: unknown[]): object {
    return this.literal === undefined ? this.buildByName(values) : this.literal(values)
  }

  private buildByName(values: unknown[]): object {
    const names = new Array<string>(values.length)
    this.listNames(names, values.length - 1)
    if (this.uses < USES_BEFORE_COMPILING && ++this.uses === USES_BEFORE_COMPILING) this.literal = compileLiteral(names)
    const object: Record<string, unknown> = {}
    for (let index = 0; index < names.length; index++) object[names[index]] = values[index]
    return object
  }

  private listNames(names: string[], index: number): void {
    if (this.parent === undefined) return
    names[index] = this.name
    this.parent.listNames(names, index - 1)
  }
}

/**
 * V8 makes an object from a literal several times faster than by adding properties. The source holds nothing from the
 * data but names quoted as JSON, and none is `__proto__`. Undefined where the process forbids compiling code.
 */
function compileLiteral(names: string[]): Build | undefined {
  const properties = names.map((name, index) => `${JSON.stringify(name)}:values[${index}]`)
  try {
    // eslint-disable-next-line @typescript-eslint/no-implied-eval
    return new Function('values', `return{${properties.join()}}`) as Build
  } catch {
    return undefined
  }
}

export const EMPTY_LAYOUT = new Layout()

let table: Array<Layout | undefined> = []
let layouts = MAX_LAYOUTS

const mix = (hash: number, word: number): number => Math.imul(hash ^ (hash >>> 15) ^ word, 0x2c1b3c6d)

/** The layout that adds the name at `at`, or undefined for `__proto__`. Four bytes must be readable there. */
export function extend(parent: Layout, source: Buffer, view: DataView, at: number, length: number): Layout | undefined {
  let first = view.getInt32(at, true)
  let last = 0
  if (length < 4) first &= (1 << (8 * length)) - 1
  else last = view.getInt32(at + length - 4, true)
  const { next } = parent
  if (next !== undefined && hasName(next, view, at, length, first, last)) return next
  return (parent.next = lookUp(parent, source, view, at, length, first, last))
}

function lookUp(
  parent: Layout,
  source: Buffer,
  view: DataView,
  at: number,
  length: number,
  first: number,
  last: number,
): Layout | undefined {
  let hash = mix(mix(parent.hash + length, first), last)
  for (let word = 4; word < length - 4; word += 4) hash = mix(hash, view.getInt32(at + word, true))
  let slot = hash >>> (32 - SLOT_BITS)
  const lastSlot = slot + MAX_PROBES
  for (let found; slot < lastSlot && (found = table[slot]) !== undefined; slot++) {
    if (found.parent === parent && hasName(found, view, at, length, first, last)) return found
  }
  const name = readText(source, at, at + length)
  if (name === '__proto__') return undefined
  return remember(new Layout(parent, name, hash, length, first, last, middleOf(view, at, length)), slot)
}

const hasName = (layout: Layout, view: DataView, at: number, length: number, first: number, last: number): boolean =>
  layout.first === first &&
  layout.last === last &&
  layout.length === length &&
  (length <= 8 || hasWords(view, at + 4, layout.middle!))

function hasWords(view: DataView, at: number, words: number[]): boolean {
  for (let index = 0; index < words.length; index++) {
    if (view.getInt32(at + 4 * index, true) !== words[index]) return false
  }
  return true
}

function middleOf(view: DataView, at: number, length: number): number[] | undefined {
  if (length <= 8) return undefined
  const words = []
  for (let word = 4; word < length - 4; word += 4) words.push(view.getInt32(at + word, true))
  return words
}

function remember(layout: Layout, slot: number): Layout {
  if (layouts++ < MAX_LAYOUTS) return (table[slot] = layout)
  table = new Array<Layout | undefined>(2 ** SLOT_BITS + MAX_PROBES).fill(undefined)
  layouts = 1
  return (table[layout.hash >>> (32 - SLOT_BITS)] = layout)
}
