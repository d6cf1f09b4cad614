import { cached } from '../../common/lists.js'
import { Budget, type StackSampler } from './stack-sampler.js'
import { Tallies } from './recorder-layout.js'
import type { Tally } from './tally.js'
import { TransactionKind } from './transaction-kind.js'

export const UNNAMED = '(unnamed)'

/** Of a thread's time, for finding the lines that begin transactions with no name. */
const SHARE_FOR_LINES = 0.005
const BURST_FOR_LINES_MS = 10
/** The same for a function whose line is known, in case another line uses it too. */
const SHARE_FOR_CHECKS = 0.001
const BURST_FOR_CHECKS_MS = 1
const MAX_SOURCES = 1000

export type Work = (...rest: never[]) => unknown

/** A function's text, and the kind of the last transaction whose line was looked up for it. */
interface Source {
  text: string
  kind: TransactionKind
}

/** One thread's kinds of transaction in one tally. */
export class TransactionKinds {
  private readonly tally: Tally
  private readonly stacks: StackSampler
  private readonly byRow = new Map<number, TransactionKind>()
  private readonly byName = new Map<string, TransactionKind>()
  private readonly byLine = new Map<string, TransactionKind>()
  /** By length, since hashing a function's text would cost more than its transaction. */
  private readonly sources = new Map<number, Source[]>()
  private readonly budget = new Budget(SHARE_FOR_LINES, BURST_FOR_LINES_MS)
  private readonly checks = new Budget(SHARE_FOR_CHECKS, BURST_FOR_CHECKS_MS)
  private sourceCount = 0
  private lastWork: Work | undefined = undefined
  private lastSource: Source | undefined = undefined

  constructor(tally: Tally, stacks: StackSampler) {
    tally.forget()
    this.tally = tally
    this.stacks = stacks
  }

  get size(): number {
    return this.byRow.size
  }

  named(name: string): TransactionKind {
    let kind = this.byName.get(name)
    if (kind) return kind
    kind = this.ofRow(this.tally.rowFor(name))
    if (this.byName.size < 2 * Tallies.MaxNames) this.byName.set(name, kind)
    return kind
  }

  /**
   * The kind of the line that is beginning a transaction. Where transactions are too many for a stack each, the text
   * of the function stands for the line, since its closure is new every time.
   */
  unnamed(work: Work | undefined): TransactionKind {
    const source = work && this.sourceOf(work)
    if (source?.kind.skipsNext) return source.kind
    const budget = source ? this.checks : this.budget
    const stack = budget.allows() ? this.stacks.capture(budget, 1, true) : 0
    if (stack === 0) return source?.kind ?? this.named(UNNAMED)
    const name = typeof work?.name === 'string' ? work.name : ''
    const line = `${this.stacks.innermost}${name}`
    const kind =
      this.byLine.size >= Tallies.MaxNames && !this.byLine.has(line)
        ? this.ofRow(this.tally.otherRow)
        : cached(this.byLine, line, () => this.ofRow(this.tally.rowFor(name, stack)))
    if (source) source.kind = kind
    else if (work) this.remember(textOf(work), kind)
    return kind
  }

  private sourceOf(work: Work): Source | undefined {
    if (work === this.lastWork && this.lastSource) return this.lastSource
    const text = textOf(work)
    this.lastWork = work
    const alike = this.sources.get(text.length)
    // Comparing costs as much again, and the next sample would show a second text of this length.
    if (alike?.length === 1 && alike[0].kind.skipsNext) {
      this.lastSource = undefined
      return alike[0]
    }
    return (this.lastSource = alike?.find((source) => source.text === text))
  }

  /** All bound functions have the same text. */
  private remember(text: string, kind: TransactionKind): void {
    if (text.endsWith('[native code] }') || this.sourceCount++ >= MAX_SOURCES) return
    cached(this.sources, text.length, () => []).push({ text, kind })
  }

  private ofRow(row: number): TransactionKind {
    return cached(this.byRow, row, () => new TransactionKind(row, this.tally.countsOf(row)))
  }
}

const textOf = (work: Work): string => Function.prototype.toString.call(work)
