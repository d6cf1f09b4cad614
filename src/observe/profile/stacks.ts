import { cached } from '../../common/lists.js'
import type { CapturedStack, PlacedFrame } from '../recorder/call-sites.js'
import type { ShelfCopy } from '../recorder/shelf.js'
import { readJson } from './record-reader.js'
import type { Stack } from './recording.js'
import { SourceMaps } from './source-maps.js'

/** How one function appears in all of a profile's stacks. */
interface Usage {
  /** Its own lines that lead to the database. */
  lines: Set<string>
  /** The lines that call it. */
  callers: Set<string>
  /** The functions that it calls on the way. */
  callees: Set<string>
  beginsTransactions: boolean
}

const lineOf = ({ file, line }: PlacedFrame): string => `${file}:${line}`

/**
 * Tells business code from the helpers below it and the wrappers above it. In a layered program every lock is taken at
 * the same few lines of a repository, which say nothing about who took it.
 */
export class Layers {
  readonly #usages = new Map<string, Usage>()

  constructor(stacks: CapturedStack[]) {
    for (const { frames, begins, enclosed } of stacks) {
      if (begins && frames.length > 0) this.#usageOf(frames[0]).beginsTransactions = true
      if (begins) continue
      frames.forEach((frame, index) => {
        const usage = this.#usageOf(frame)
        usage.lines.add(lineOf(frame))
        if (index > 0 && index !== enclosed) usage.callees.add(frames[index - 1].owner)
        // What lies beyond a transaction's function did not call it.
        if (index + 1 < frames.length && index + 1 !== enclosed) usage.callers.add(lineOf(frames[index + 1]))
      })
    }
  }

  /** In a transaction it is the outermost frame that is no wrapper, and otherwise the innermost that is no helper. */
  businessFrameOf({ frames, enclosed }: CapturedStack): number {
    const beginner = frames.findIndex((frame) => this.#usageOf(frame).beginsTransactions)
    let index = enclosed > 0 && (beginner < 0 || enclosed <= beginner) ? enclosed - 1 : beginner
    if (index < 0) return this.#outsideHelpers(frames)
    while (index > 0 && this.#isWrapper(frames, index)) index--
    return index
  }

  /** It does nothing with the database but call one function, which is then the transaction's real body. */
  #isWrapper(frames: PlacedFrame[], index: number): boolean {
    const [own, callee] = [this.#usageOf(frames[index]), this.#usageOf(frames[index - 1])]
    if (own.lines.size > 1) return false
    if (own.callees.size > 1) return true
    const { isSlight } = frames[index]
    if (callee.callers.size > 1) return isSlight && index > 1 && callee.lines.size > 1
    return callee.lines.size > 1 || (isSlight && index > 1)
  }

  #outsideHelpers(frames: PlacedFrame[]): number {
    const isHelper = ({ lines, callers }: Usage): boolean => callers.size > 1 && lines.size === 1
    return Math.max(
      0,
      frames.findIndex((frame, index) => index === frames.length - 1 || !isHelper(this.#usageOf(frame))),
    )
  }

  #usageOf({ owner }: PlacedFrame): Usage {
    return cached(this.#usages, owner, () => ({
      lines: new Set(),
      callers: new Set(),
      callees: new Set(),
      beginsTransactions: false,
    }))
  }
}

/** By number, less one. Threads number their stacks apart, so equal ones are made one object here. */
export function decodeStacks(shelf: ShelfCopy): Array<Stack | undefined> {
  const maps = new SourceMaps()
  const captured = readJson<CapturedStack>(shelf)
  const layers = new Layers(captured.filter((stack) => stack !== undefined))
  const distinct = new Map<string, Stack>()
  return captured.map(
    (stack) =>
      stack &&
      cached(distinct, JSON.stringify(stack), () => ({
        frames: stack.frames.map((frame) => maps.originalOf(frame)),
        business: layers.businessFrameOf(stack),
      })),
  )
}
