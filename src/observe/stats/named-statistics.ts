import { ClowderError } from '../../common/errors.js'
import { describeValue, printable, quote } from '../../common/printable.js'
import type { Engine } from '../../engine/engine.js'
import { STATISTICS_WORDS } from '../../engine/shared-memory.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { Counters } from '../../runtime/memory/counters.js'
import { Region } from '../../runtime/memory/region.js'
import type { StatisticOperation, Statistics } from '../../api/types/index.js'

/** The region is a count and then entries, which are only ever added, under the statistics mutex. */
const enum Named {
  Count = 0,
  Value = 0,
  Key = 2,
  Size = 64,
  KeyBytes = (Size - Key - 1) * 4,
}
const MAX_STATISTICS = STATISTICS_WORDS / Named.Size - 1

/** The buffer manager's. Each is its counters' sum plus the value in its entry, so it can be set like any other. */
const PAGE_STATISTICS = new Map<string, Counter[]>([
  ['GETPAGE', [Counter.PageHits, Counter.PageMisses]],
  ['PAGEFOUND', [Counter.PageHits]],
  ['PAGENOTFOUND', [Counter.PageMisses]],
  ['READPAGE', [Counter.PagesRead]],
  ['WRITEPAGE', [Counter.PagesWritten]],
  ['FLUSHPAGES', [Counter.PageFlushes]],
])

const OPERATIONS: Record<StatisticOperation, (old: number, value: number) => number> = {
  addOne: (old) => old + 1,
  add: (old, value) => old + value,
  subtract: (old, value) => old - value,
  set: (_, value) => value,
  multiply: (old, value) => old * value,
  divide: (old, value) => Math.trunc(old / value),
}

const badArguments = (detail: string): ClowderError => new ClowderError('STAT_INVALID_ARGS', detail)

function checkKey(key: unknown): asserts key is string {
  if (typeof key !== 'string' || key === '' || !key.isWellFormed()) {
    throw badArguments(`a statistic's key is a string that is not empty, not ${describeValue(key)}`)
  }
  const bytes = Buffer.byteLength(key)
  if (bytes > Named.KeyBytes)
    throw badArguments(`a statistic's key has ${bytes} bytes, and the limit is ${Named.KeyBytes}`)
}

export function printStatistics(entries: Array<[string, number]>): void {
  process.stderr.write(entries.map(([name, value]) => `${printable(name)}: ${value}\n`).join(''))
}

/** Named integers that every thread shares, for as long as the environment is open. */
export class NamedStatistics implements Statistics {
  readonly #region: Region
  readonly #counters: Counters
  readonly #step: <T>(work: () => T) => T
  /** This thread's index of the entries. */
  readonly #entries = new Map<string, number>()

  constructor(engine: Engine, step: <T>(work: () => T) => T) {
    this.#region = new Region(engine.memory.statistics)
    this.#counters = new Counters(engine.thread)
    this.#step = step
  }

  register(key: string, op: StatisticOperation, value?: number): void {
    checkKey(key)
    if (typeof op !== 'string' || !Object.hasOwn(OPERATIONS, op)) {
      throw badArguments(`the operation ${describeValue(op)} is not one of ${Object.keys(OPERATIONS).join(', ')}`)
    }
    if (op !== 'addOne' && !Number.isSafeInteger(value))
      throw badArguments(`${op} needs an integer, not ${describeValue(value)}`)
    if (op === 'divide' && value === 0) throw badArguments(`${quote(key)} cannot be divided by 0`)
    this.#guarded(() => {
      const counted = this.#counted(key)
      const result = OPERATIONS[op](this.#stored(key) + counted, value!)
      if (!Number.isSafeInteger(result)) throw badArguments(`${quote(key)} would pass 2^53, where it stops being exact`)
      this.#store(key, result - counted)
    })
  }

  get(key: string): number | undefined {
    checkKey(key)
    return this.#guarded(() => (this.#entries.has(key) ? this.#stored(key) + this.#counted(key) : undefined))
  }

  entries(): Array<[string, number]> {
    return this.select(undefined)
  }

  /** The one with that key, or all. */
  select(key: string | undefined): Array<[string, number]> {
    return this.#select(key, (name) => [name, this.#stored(name) + this.#counted(name)])
  }

  print(key?: string): void {
    printStatistics(this.select(key))
  }

  reset(key?: string): void {
    // Each counter is read once, so that GETPAGE stays the sum of its parts while pages are being fetched.
    const totals = new Map<Counter, number>()
    const total = (counter: Counter): number =>
      totals.get(counter) ?? totals.set(counter, this.#counters.total(counter)).get(counter)!
    this.#select(key, (name) => this.#store(name, -this.#counted(name, total)))
  }

  #select<T>(key: string | undefined, visit: (key: string) => T): T[] {
    if (key !== undefined) checkKey(key)
    return this.#guarded(() => {
      if (key === undefined) return [...this.#entries.keys()].map(visit)
      if (this.#entries.has(key)) return [visit(key)]
      throw new ClowderError('STAT_UNKNOWN_KEY', `there is no statistic named ${quote(key)}`)
    })
  }

  #guarded<T>(work: () => T): T {
    return this.#step(() =>
      this.#counters.exclusively(() => {
        for (let index = this.#entries.size; index < this.#region.words[Named.Count]; index++) {
          const entry = (index + 1) * Named.Size
          this.#entries.set(this.#region.readText(entry + Named.Key), entry)
        }
        if (this.#entries.size < PAGE_STATISTICS.size) for (const key of PAGE_STATISTICS.keys()) this.#store(key, 0)
        return work()
      }),
    )
  }

  #counted(key: string, total = (counter: Counter): number => this.#counters.total(counter)): number {
    return PAGE_STATISTICS.get(key)?.reduce((sum, counter) => sum + total(counter), 0) ?? 0
  }

  #stored(key: string): number {
    const entry = this.#entries.get(key)
    return entry === undefined ? 0 : this.#region.doubles[(entry + Named.Value) >> 1]
  }

  #store(key: string, value: number): void {
    let entry = this.#entries.get(key)
    if (entry === undefined) {
      if (this.#entries.size === MAX_STATISTICS)
        throw new ClowderError('ENOMEM', `there can be at most ${MAX_STATISTICS} statistics`)
      entry = (this.#entries.size + 1) * Named.Size
      this.#region.writeText(entry + Named.Key, Named.Size - Named.Key, key)
      this.#region.words[Named.Count]++
      this.#entries.set(key, entry)
    }
    this.#region.doubles[(entry + Named.Value) >> 1] = value
  }
}
