import { findCycles } from './cycles.js'
import { type Edge, Graph, READ_WRITE, WRITE_READ, WRITE_WRITE } from './graph.js'
import { type Anomaly, type AnomalyKind, type Attempt, showList } from './history.js'

interface Append {
  attempt: number
  /** The same attempt appended to the key again later. */
  intermediate: boolean
}

/** What a committed attempt saw of other attempts' work: its own appends are cut off. */
interface Read {
  attempt: number
  list: number[]
  /** The attempt went on to make its first append to the key with no other read between. */
  overwrites: boolean
}

class KeyHistory {
  readonly appends = new Map<number, Append>()
  readonly reads: Read[] = []

  constructor(readonly key: number) {}
}

/**
 * Finds what no serial order of the committed attempts could have produced: one witness of each kind.
 * The kinds are those of Adya's "Weak Consistency", inferred from lists as Jepsen's Elle does.
 */
export function checkHistory(history: readonly Attempt[]): Anomaly[] {
  return new Checker(history).run()
}

class Checker {
  readonly #history: readonly Attempt[]
  readonly #keys = new Map<number, KeyHistory>()
  readonly #edges: Edge[] = []
  readonly #anomalies = new Map<AnomalyKind, Anomaly>()

  constructor(history: readonly Attempt[]) {
    this.#history = history
  }

  run(): Anomaly[] {
    for (let attempt = 0; attempt < this.#history.length; attempt++) this.#index(attempt)
    for (const key of this.#keys.values()) this.#findLostUpdates(key)
    for (const key of this.#keys.values()) {
      this.#findLostWrites(key)
      this.#inferOrder(key)
    }
    for (const [kind, cycle] of findCycles(new Graph(this.#history.length, this.#edges))) {
      const attempts = cycle.map((edge) => edge.from)
      this.#report(kind, attempts, ...cycle.map(explain))
    }
    return [...this.#anomalies.values()]
  }

  #report(kind: AnomalyKind, attempts: number[], ...reasons: string[]): void {
    if (!this.#anomalies.has(kind)) this.#anomalies.set(kind, { kind, attempts, reasons })
  }

  #index(attempt: number): void {
    const { operations, outcome } = this.#history[attempt]
    const touched = new Map<number, { appended: number[]; lastRead?: Read }>()
    for (const operation of operations) {
      const key = this.#keyHistory(operation[1])
      let own = touched.get(key.key)
      if (!own) touched.set(key.key, (own = { appended: [] }))
      if (operation[0] === 'append') {
        const earlier = own.appended.at(-1)
        if (earlier !== undefined) key.appends.get(earlier)!.intermediate = true
        else if (own.lastRead) own.lastRead.overwrites = true
        key.appends.set(operation[2], { attempt, intermediate: false })
        own.appended.push(operation[2])
      } else if (outcome === 'ok') {
        own.lastRead = this.#indexRead(key, attempt, operation[2], own.appended)
      }
    }
  }

  #indexRead(key: KeyHistory, attempt: number, list: number[], appended: number[]): Read | undefined {
    const others = list.length - appended.length
    if (appended.some((value, index) => list[others + index] !== value)) {
      const reason = `T${attempt} appended ${showList(appended)} to key ${key.key}, then read ${showList(list)}`
      this.#report('internal', [attempt], reason)
      return undefined
    }
    const read = { attempt, list: appended.length > 0 ? list.slice(0, others) : list, overwrites: false }
    key.reads.push(read)
    return read
  }

  #keyHistory(key: number): KeyHistory {
    let found = this.#keys.get(key)
    if (!found) this.#keys.set(key, (found = new KeyHistory(key)))
    return found
  }

  #findLostUpdates({ key, reads }: KeyHistory): void {
    const overwriters = new Map<number | undefined, number>()
    for (const { attempt, list, overwrites } of reads) {
      if (!overwrites) continue
      const rival = overwriters.get(list.at(-1))
      overwriters.set(list.at(-1), attempt)
      if (rival === undefined) continue
      const reason = `T${rival} and T${attempt} both read key ${key} as ${showList(list)}, wrote it and committed`
      this.#report('lost-update', [rival, attempt], reason)
    }
  }

  #findLostWrites({ key, reads, appends }: KeyHistory): void {
    const final = reads.find((read) => this.#history[read.attempt].final)
    if (!final) return
    const kept = new Set(final.list)
    for (const [value, { attempt }] of appends) {
      if (kept.has(value) || this.#history[attempt].outcome !== 'ok') continue
      const reason = `T${attempt} appended ${value} to key ${key} and committed, but it ends as ${showList(final.list)}`
      this.#report('lost-write', [attempt], reason)
    }
  }

  /** The longest list read gives the order of a key's versions. Every other read must be a prefix of it. */
  #inferOrder(history: KeyHistory): void {
    const { key, reads } = history
    if (reads.length === 0) return
    const longest = reads.reduce((best, read) => (read.list.length > best.list.length ? read : best))
    const writers = this.#writersOf(history, longest)
    const link = (from: number | undefined, to: number | undefined, dependency: Edge['dependency'], at: number) => {
      if (from !== undefined && to !== undefined)
        this.#edges.push({ from, to, dependency, key, value: longest.list[at] })
    }
    for (let at = 1; at < writers.length; at++) link(writers[at - 1], writers[at], WRITE_WRITE, at)
    for (const read of reads) {
      const { attempt, list } = read
      if (list.some((value, at) => value !== longest.list[at])) {
        this.#writersOf(history, read)
        const reason = `T${attempt} read key ${key} as ${showList(list)}, T${longest.attempt} as ${showList(longest.list)}`
        this.#report('incompatible-order', [attempt, longest.attempt], reason)
        continue
      }
      this.#checkLastValue(history, read)
      link(writers[list.length - 1], attempt, WRITE_READ, list.length - 1)
      link(attempt, writers[list.length], READ_WRITE, list.length)
    }
  }

  /** Who appended each value of the list; undefined where that is nobody who may have committed. */
  #writersOf({ key, appends }: KeyHistory, { attempt: reader, list }: Read): Array<number | undefined> {
    if (new Set(list).size < list.length) {
      this.#report('duplicate', [reader], `T${reader} read key ${key} as ${showList(list)}`)
    }
    return list.map((value) => {
      const writer = appends.get(value)?.attempt
      if (writer !== undefined && this.#history[writer].outcome !== 'fail') return writer
      const source = writer === undefined ? 'no transaction that reached its commit' : `T${writer}, which aborted`
      const attempts = writer === undefined ? [reader] : [writer, reader]
      this.#report('G1a', attempts, `T${reader} saw ${value} in key ${key}, appended by ${source}`)
      return undefined
    })
  }

  #checkLastValue({ key, appends }: KeyHistory, { attempt: reader, list }: Read): void {
    const last = appends.get(list[list.length - 1])
    if (last?.attempt === reader) {
      this.#report('internal', [reader], `T${reader} read key ${key} as ${showList(list)} before appending that`)
    } else if (last?.intermediate) {
      const reason = `T${reader} read key ${key} as ${showList(list)}, between two appends of T${last.attempt}`
      this.#report('G1b', [last.attempt, reader], reason)
    }
  }
}

function explain({ from, to, dependency, key, value }: Edge): string {
  const order = `T${from} comes before T${to}`
  if (dependency === WRITE_WRITE) return `${order}: T${to} appended ${value} to key ${key} after T${from}'s value`
  if (dependency === WRITE_READ) return `${order}: T${to} saw the ${value} that T${from} appended to key ${key}`
  return `${order}: T${from} read key ${key} without the ${value} that T${to} appended`
}
