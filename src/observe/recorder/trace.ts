import type { Txn } from '../../regions/txn/txn.js'
import { nowMs } from '../../runtime/clock.js'
import { Bound, Doing, Header, SlotNote, slotNoteOf } from './recorder-layout.js'
import type { TraceSink } from './trace-sink.js'
import type { TransactionKind } from './transaction-kind.js'

/** After a pause this long, a stack costs nothing by comparison. */
const WORTH_A_STACK_MS = 1
/** Less than this, once the time without a core is taken off, is no stall. */
const SHORTEST_STALL_MS = 8

/** A stretch this long could be the cause of a finding, so the transactions of its kind are no longer sampled. */
const SLOW_MS: Partial<Record<Doing, number>> = {
  [Doing.Await]: 0,
  [Doing.Work]: 1,
  [Doing.EventLoop]: SHORTEST_STALL_MS,
  [Doing.Elsewhere]: 0,
}

/** How a transaction's own code runs. */
export const enum Runs {
  Async,
  /** In one blocking call, so it never awaits. */
  Blocking,
  /** In another process. */
  Elsewhere,
}

/**
 * Follows one attempt of a transaction tree through a profile, and records what it does while others want its locks.
 * Until then it does not read the clock, and most of its stacks are those that earlier samples had after the same calls.
 */
export class Trace {
  readonly id: number
  readonly serial: number
  /** Of its latest call. */
  stack = 0
  private readonly tracer: TraceSink
  private readonly kind: TransactionKind
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly note: number
  private readonly blocks: boolean
  /** What it is taken to be doing between two calls, until the second tells more. */
  private readonly between: Doing
  private readonly wantsStacks: boolean
  private readonly isSample: boolean
  private path = 0
  private callsUnderWay = 0
  private isEnding = false
  private hasEnded = false
  /** The turn of the event loop in which its last call returned. */
  private turn = 0

  constructor(tracer: TraceSink, kind: TransactionKind, txn: Txn, runs: Runs) {
    const { words, doubles } = tracer.region
    this.note = slotNoteOf(txn.slot)
    this.id = txn.id
    this.serial = tracer.serial
    this.tracer = tracer
    this.kind = kind
    this.words = words
    this.doubles = doubles
    this.blocks = runs === Runs.Blocking
    this.between = this.blocks ? Doing.Work : runs === Runs.Async ? Doing.Await : Doing.Elsewhere
    this.wantsStacks = words[Header.Stacks] !== 0
    this.isSample = this.wantsStacks && kind.budget.allows()
    tracer.openTraces++
    this.returnToCaller()
  }

  get isInCall(): boolean {
    return this.callsUnderWay > 0
  }

  /** Whether its own code may be what runs now. */
  get hasJustRun(): boolean {
    if (this.between === Doing.Elsewhere) return false
    return this.callsUnderWay === 0 && !this.hasEnded && (this.blocks || this.turn === this.tracer.watch.turn)
  }

  /** Before a call. `signature` tells the database and the sort of call. */
  enter(signature: number): void {
    const atMs = this.look()
    const { path, stack } = this
    this.path = (Math.imul(path ^ (path >>> 15), 0x2c1b3c6d) + signature + 1) & 0x3fffffff
    const isCaptured = this.wantsStacks && this.findStack(atMs)
    if (this.callsUnderWay++ === 0 && atMs !== 0) this.endPause(atMs, path, stack, this.stack)
    if (isCaptured && atMs !== 0) this.cut(Doing.Recording, this.tracer.stacks.endMs)
    this.words[this.note + SlotNote.Doing] = Doing.Call
    this.noteRunning(atMs)
  }

  /** When a call has its result. */
  leave(): void {
    if (--this.callsUnderWay > 0 || this.isEnding) return
    const atMs = this.look()
    if (atMs !== 0) this.endBusy(Doing.Call, atMs)
    this.returnToCaller()
    this.noteRunning(atMs)
  }

  /** For a result that is ready. Other code may run before its caller does, and for certain if it `yields`. */
  follow(result: Promise<unknown>, yields: boolean): void {
    if (this.callsUnderWay > 0 || !(yields || this.isWanted)) return
    this.callsUnderWay++
    this.words[this.note + SlotNote.Doing] = Doing.EventLoop
    void result.then(() => {
      if (--this.callsUnderWay > 0 || this.isEnding) return
      const atMs = this.look()
      if (atMs !== 0) this.cut(Doing.EventLoop, atMs)
      this.returnToCaller()
      this.noteRunning(atMs)
    })
  }

  /** When a call begins to wait for a lock. */
  pause(atMs: number): void {
    if (this.isWanted) this.cut(Doing.Call, atMs)
  }

  /** When that call goes on. */
  resume(doing: Doing, grantedMs: number, atMs: number): void {
    if (!this.isWanted) return
    this.sinceMs = Math.max(this.sinceMs, grantedMs)
    this.cut(doing, atMs)
    if (this.callsUnderWay === 0) this.returnToCaller()
    this.noteRunning(atMs)
  }

  /** Before its commit or abort. `isExplicit` says that the program makes that call itself. */
  beginEnding(isExplicit: boolean): void {
    if (this.isEnding) return
    this.isEnding = true
    const atMs = this.look()
    if (this.callsUnderWay++ === 0 && atMs !== 0 && this.isWanted) {
      const wantsStack = isExplicit && this.wantsStacks && atMs - this.sinceMs >= WORTH_A_STACK_MS
      this.endPause(atMs, this.path, this.stack, (wantsStack && this.tracer.stacks.captureIfAffordable()) || Bound.End)
    }
    this.words[this.note + SlotNote.Doing] = Doing.Commit
    this.noteRunning(atMs)
  }

  end(): void {
    const atMs = this.look()
    if (atMs !== 0) this.endBusy(Doing.Commit, atMs)
    this.hasEnded = true
    this.tracer.openTraces--
  }

  private get isWanted(): boolean {
    const { doubles, note, id } = this
    return doubles[(note + SlotNote.WantedId) >> 1] === id && this.tracer.records(this.serial) && !this.hasEnded
  }

  /** Nobody waited for it before it was wanted, so what it did until then does not matter. */
  private get sinceMs(): number {
    const { doubles, note } = this
    return Math.max(doubles[(note + SlotNote.SinceMs) >> 1], doubles[(note + SlotNote.WantedMs) >> 1])
  }

  private set sinceMs(atMs: number) {
    this.doubles[(this.note + SlotNote.SinceMs) >> 1] = atMs
  }

  /** The time, or 0 if nothing depends on it. A neighbour on this thread may need to know when this one ran. */
  private look(): number {
    return this.isWanted || (!this.blocks && this.tracer.openTraces > 1 && this.tracer.table.waiters > 0) ? nowMs() : 0
  }

  private noteRunning(atMs: number): void {
    const { tracer } = this
    if (tracer.last !== this) tracer.last = this
    if (atMs !== 0) tracer.lastMs = atMs
  }

  private returnToCaller(): void {
    this.words[this.note + SlotNote.Doing] = this.between
    if (!this.blocks) this.turn = this.tracer.watch.watchTurn()
  }

  /** Sets `stack`. True if that took a capture. */
  private findStack(atMs: number): boolean {
    const { kind, path, tracer } = this
    if (!tracer.records(this.serial)) return false
    const known = kind.stackAt(path)
    const canCapture = this.between !== Doing.Elsewhere || tracer.stacks.foreign !== undefined
    const isSample = canCapture && this.isSample && kind.budget.allows()
    const followsPause = atMs !== 0 && this.isWanted && atMs - this.sinceMs >= WORTH_A_STACK_MS
    const isNeeded = canCapture && (known === undefined || followsPause)
    const budget = isSample ? kind.budget : isNeeded && tracer.stacks.onDemand.allows(atMs) && tracer.stacks.onDemand
    this.stack = budget ? tracer.stacks.capture(budget, isSample ? tracer.kinds.size : 1) : (known ?? 0)
    if (budget) kind.learn(path, this.stack, tracer.stacks)
    this.words[this.note + SlotNote.Stack] = this.stack
    return budget !== false
  }

  /** Accounts for the time between two calls. */
  private endPause(atMs: number, path: number, from: number, to: number): void {
    if (!this.isWanted) return
    if (this.between === Doing.Elsewhere) return this.cut(Doing.Elsewhere, atMs)
    const { watch, failures, last, lastMs } = this.tracer
    if (this.blocks || this.turn === watch.turn) {
      if (last !== this && !this.blocks) this.cut(Doing.EventLoop, lastMs)
      return this.cut(Doing.Work, atMs, path, from, to)
    }
    if (failures.turn === watch.turn)
      this.tracer.notice({ kind: 'awaited', lockers: failures.lockers, rootId: this.id })
    this.cut(Doing.Await, this.stalledSince(atMs), path, from, to)
    this.cut(Doing.BlockedAfterAwait, atMs, path, from, to)
  }

  /** Accounts for a call or a commit. One that is async may have waited for the event loop. */
  private endBusy(doing: Doing, atMs: number): void {
    if (!this.isWanted) return
    const hasSlept = !this.blocks && this.tracer.watch.turn !== this.turn
    this.cut(doing, hasSlept ? this.stalledSince(atMs) : atMs)
    this.cut(Doing.EventLoop, atMs)
  }

  private stalledSince(atMs: number): number {
    const { watch } = this.tracer
    const startMs = Math.max(this.sinceMs, watch.stalledSince(atMs))
    const isStall = atMs - startMs >= SHORTEST_STALL_MS
    return isStall && atMs - startMs - watch.preemptedMs(startMs, atMs) >= SHORTEST_STALL_MS ? startMs : atMs
  }

  /** Ends a stretch at `endMs`. */
  private cut(doing: Doing, endMs: number, path = 0, from = 0, to = 0): void {
    const startMs = this.sinceMs
    if (endMs < startMs || !this.isWanted) return
    this.sinceMs = endMs
    const { row } = this.kind
    const stretch = { rootId: this.id, row, doing, startMs, endMs, preemptedMs: 0, path, from, to }
    this.tracer.record(stretch)
    if (endMs - startMs - stretch.preemptedMs >= (SLOW_MS[doing] ?? Infinity)) this.kind.noteSlowHold(false)
  }
}
