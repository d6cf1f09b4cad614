import { Stall } from '../../runtime/memory/observer.js'
import { Series, STALL_ROWS, StallRow } from './recorder-layout.js'

const FIRST_STEP_MS = 1

const rowOf = (slot: number): number => (STALL_ROWS >> 1) + slot * StallRow.Size

export interface StallTotals {
  dropped: number
  /** By `Stall`. */
  counts: number[]
  totalsMs: number[]
  stepMs: number
  /** For each series, the milliseconds of waiting in each step. */
  series: number[][]
}

/** Each thread's time lost, in all and over time. A row's steps double in length whenever the profile outgrows it. */
export class StallRows {
  private readonly doubles: Float64Array
  private readonly row: number

  constructor(doubles: Float64Array, slot: number) {
    this.doubles = doubles
    this.row = rowOf(slot)
  }

  /** The times count from the start of the profile. */
  add(stall: Stall, fromMs: number, toMs: number): void {
    const doubles = this.doubles
    const row = this.row
    doubles[row + StallRow.Counts + stall]++
    doubles[row + StallRow.TotalsMs + stall] += toMs - fromMs
    while (toMs >= (doubles[row + StallRow.StepMs] ||= FIRST_STEP_MS) * Series.Steps) this.doubleStep()
    const stepMs = doubles[row + StallRow.StepMs]
    const series = row + StallRow.Series + Math.min(stall, Stall.FirstMutex) * Series.Steps
    for (let step = Math.floor(fromMs / stepMs); step * stepMs < toMs; step++) {
      doubles[series + step] += Math.min(toMs, (step + 1) * stepMs) - Math.max(fromMs, step * stepMs)
    }
  }

  countDrop(): void {
    this.doubles[this.row + StallRow.Dropped]++
  }

  clear(slots: number): void {
    this.doubles.fill(0, rowOf(0), rowOf(slots))
  }

  sum(slots: number, durationMs: number): StallTotals {
    const doubles = this.doubles
    const rows = Array.from({ length: slots }, (_, slot) => rowOf(slot))
    const total = (field: number): number => rows.reduce((sum, row) => sum + doubles[row + field], 0)
    const byStall = (field: number): number[] => Array.from({ length: Stall.Kinds }, (_, stall) => total(field + stall))
    let stepMs = FIRST_STEP_MS
    while (durationMs >= stepMs * Series.Steps) stepMs *= 2
    const series = Array.from({ length: Series.Count }, (_, index) => {
      const merged = new Array<number>(Series.Steps).fill(0)
      for (const row of rows) {
        const first = row + StallRow.Series + index * Series.Steps
        const scale = Math.min(1, doubles[row + StallRow.StepMs] / stepMs)
        for (let step = 0; step < Series.Steps; step++) merged[Math.floor(step * scale)] += doubles[first + step]
      }
      return merged.slice(0, Math.ceil(durationMs / stepMs))
    })
    const dropped = total(StallRow.Dropped)
    return { dropped, counts: byStall(StallRow.Counts), totalsMs: byStall(StallRow.TotalsMs), stepMs, series }
  }

  private doubleStep(): void {
    const doubles = this.doubles
    for (let index = 0; index < Series.Count; index++) {
      const first = this.row + StallRow.Series + index * Series.Steps
      for (let step = 0; step < Series.Steps; step++) {
        const isKept = step * 2 < Series.Steps
        doubles[first + step] = isKept ? doubles[first + step * 2] + doubles[first + step * 2 + 1] : 0
      }
    }
    doubles[this.row + StallRow.StepMs] *= 2
  }
}
