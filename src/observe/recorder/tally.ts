import type { TransactionCounts } from '../../api/types/stats.js'
import { Threads } from '../../runtime/memory/control-layout.js'
import type { Region } from '../../runtime/memory/region.js'
import { Count, Tallies, TallyRow } from './recorder-layout.js'

export const OTHER_NAMES = '(other)'

const BUCKETS_PER_DOUBLING = 4
const BUCKETS = Count.Size - Count.Buckets
const MAX_NAME_BYTES = (TallyRow.NameWords - 1) * 4

/** A row, copied out of shared memory. */
export interface TalliedRow {
  row: number
  name: string
  /** As in `TallyRow`. */
  stack: number
  /** By `Count`. */
  counts: number[]
}

export const bucketOf = (ms: number): number =>
  Count.Buckets + Math.min(BUCKETS - 1, Math.floor(Math.log2(Math.max(1, ms * 1000)) * BUCKETS_PER_DOUBLING))

/** A name as a row keeps it. */
const clipped = (name: string): string =>
  name.slice(0, new TextEncoder().encodeInto(name, new Uint8Array(MAX_NAME_BYTES)).read).toWellFormed()

/** Counts transactions by name. Each thread has rows of its own, which the next thread in its slot takes over. */
export class Tally {
  private readonly region: Region
  private readonly base: number
  private readonly owner: number
  /** The names that have rows, once no more can be added. */
  private closedList: Set<string> | undefined = undefined

  constructor(region: Region, base: number, threadSlot: number) {
    this.region = region
    this.base = base
    this.owner = threadSlot
  }

  /** This thread's row for all the names that have none. */
  get otherRow(): number {
    const word = this.wordOf(this.owner)
    if (this.region.words[word + TallyRow.Owner] === 0) this.open(this.owner, OTHER_NAMES, 0)
    return this.owner
  }

  /** The double at which a row's counts start. */
  countsOf(row: number): number {
    return (this.wordOf(row) + TallyRow.Counts) >> 1
  }

  /** Finds or makes this thread's row. `stack` is for a transaction that has no name. */
  rowFor(fullName: string, stack = 0): number {
    const { words } = this.region
    const name = fullName.length * 3 > MAX_NAME_BYTES ? clipped(fullName) : fullName.toWellFormed()
    if (this.closedList && !this.closedList.has(name)) return this.otherRow
    const names = new Set<string>()
    for (const row of this.used(Threads.Max)) {
      const word = this.wordOf(row)
      const known = this.region.readText(word + TallyRow.Name)
      const isSame = known === name && words[word + TallyRow.Stack] === stack
      if (isSame && words[word + TallyRow.Owner] === this.owner) return row
      if (words[word + TallyRow.Stack] === 0) names.add(known)
    }
    if (names.size >= Tallies.MaxNames) this.closedList = names
    if (stack === 0 && this.closedList && !names.has(name)) return this.otherRow
    const row = Threads.Max + Atomics.add(words, this.base, 1)
    if (row < Tallies.Rows) return this.open(row, name, stack)
    this.closedList = new Set()
    return this.otherRow
  }

  /** `clear` starts the counts again from 0. */
  rows(clear = false): TalliedRow[] {
    const { words, doubles } = this.region
    return this.used(0).map((row) => {
      const word = this.wordOf(row)
      const [first, cleared] = [this.countsOf(row), (word + TallyRow.Cleared) >> 1]
      const totals = doubles.slice(first, first + Count.Size)
      const counts = Array.from(totals, (total, index) => total - doubles[cleared + index])
      if (clear) doubles.set(totals, cleared)
      return { row, name: this.region.readText(word + TallyRow.Name), stack: words[word + TallyRow.Stack], counts }
    })
  }

  /** Frees every row. Each thread must `forget` before it counts again. */
  reset(): void {
    for (const row of this.used(0)) this.region.words[this.wordOf(row) + TallyRow.Owner] = 0
    this.region.words[this.base] = 0
  }

  forget(): void {
    this.closedList = undefined
  }

  /** Reading the row of a thread that has none would commit its memory, so those in use are listed. */
  private used(first: number): number[] {
    const { words } = this.region
    const rows = []
    const end = Math.min(Tallies.Rows, Threads.Max + Atomics.load(words, this.base))
    for (let row = first; row < end; row++) {
      const isListed = row >= Threads.Max || (words[this.base + 1 + (row >> 5)] & (1 << row)) !== 0
      if (isListed && Atomics.load(words, this.wordOf(row) + TallyRow.Owner) !== 0) rows.push(row)
    }
    return rows
  }

  private open(row: number, name: string, stack: number): number {
    const { words } = this.region
    const word = this.wordOf(row)
    words.fill(0, word, word + TallyRow.Size)
    words[word + TallyRow.Stack] = stack
    this.region.writeText(word + TallyRow.Name, TallyRow.NameWords, name)
    Atomics.store(words, word + TallyRow.Owner, this.owner)
    if (row < Threads.Max) Atomics.or(words, this.base + 1 + (row >> 5), 1 << row)
    return row
  }

  private wordOf(row: number): number {
    return this.base + Tallies.HeaderWords + row * TallyRow.Size
  }
}

/** The middle of the bucket in which this share of the durations has been reached. */
function percentileMs(counts: number[], share: number): number {
  const buckets = counts.slice(Count.Buckets)
  let left = share * buckets.reduce((sum, count) => sum + count, 0)
  if (left === 0) return 0
  return 2 ** ((buckets.findIndex((count) => (left -= count) <= 0) + 0.5) / BUCKETS_PER_DOUBLING) / 1000
}

/** Adds up the threads' rows of each name. The names that took the most time come first. */
export function countsByName(
  rows: TalliedRow[],
  nameOf = (row: TalliedRow): string => row.name,
): Array<TransactionCounts & { writes: number; lostMs: number }> {
  const sums = new Map<string, number[]>()
  for (const row of rows) {
    // Threads that add names at the same moment may pass the bound together.
    const isExtra = sums.size - Number(sums.has(OTHER_NAMES)) >= Tallies.MaxNames && !sums.has(nameOf(row))
    const name = isExtra ? OTHER_NAMES : nameOf(row)
    sums.set(name, sums.get(name)?.map((sum, index) => sum + row.counts[index]) ?? row.counts)
  }
  const named = [...sums].map(([name, counts]) => ({
    name,
    commits: counts[Count.Commits],
    aborts: counts[Count.Aborts],
    deadlocks: counts[Count.Deadlocks],
    conflicts: counts[Count.Conflicts],
    timeouts: counts[Count.Timeouts],
    p50Ms: percentileMs(counts, 0.5),
    p99Ms: percentileMs(counts, 0.99),
    waitMs: counts[Count.WaitMs],
    totalMs: Math.max(counts[Count.TotalMs], counts[Count.WaitMs]),
    writes: counts[Count.Writes],
    lostMs: counts[Count.LostMs],
  }))
  return named.sort((a, b) => b.totalMs - a.totalMs)
}
