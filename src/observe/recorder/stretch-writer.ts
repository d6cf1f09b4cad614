import { Header, STRETCHES, StretchRecord, type Doing } from './recorder-layout.js'
import type { Region } from '../../runtime/memory/region.js'
import { Shelf } from './shelf.js'

/** As in `StretchRecord`, but on the `nowMs` clock. */
export interface Stretch {
  rootId: number
  row: number
  doing: Doing
  startMs: number
  endMs: number
  preemptedMs: number
  path: number
  from: number
  to: number
}

export class StretchWriter {
  readonly shelf: Shelf
  private readonly header: Float64Array
  private readonly words = new Int32Array(StretchRecord.Size)
  private readonly doubles = new Float64Array(this.words.buffer)

  constructor(region: Region) {
    this.shelf = new Shelf(region.words, STRETCHES)
    this.header = region.doubles
  }

  write(stretch: Stretch): void {
    const { words, doubles } = this
    if (stretch.endMs - stretch.startMs < this.shelf.shortestKeptMs) return
    const originMs = this.header[Header.StartMs >> 1]
    doubles[StretchRecord.RootId >> 1] = stretch.rootId
    doubles[StretchRecord.StartMs >> 1] = stretch.startMs - originMs
    doubles[StretchRecord.EndMs >> 1] = stretch.endMs - originMs
    doubles[StretchRecord.PreemptedMs >> 1] = stretch.preemptedMs
    words[StretchRecord.Doing] = stretch.doing
    words[StretchRecord.Row] = stretch.row
    words[StretchRecord.Path] = stretch.path
    words[StretchRecord.From] = stretch.from
    words[StretchRecord.To] = stretch.to
    this.shelf.add(words, 0, StretchRecord.Size)
  }
}
