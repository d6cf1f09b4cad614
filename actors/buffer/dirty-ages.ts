import { Frame, FrameState } from '../../src/regions/buffer/buffer-layout.js'
import type { FrameTable } from '../../src/regions/buffer/frame-table.js'

/**
 * Since when each page has been dirty, to the nearest mark. Only the actor writes pages back, so it can keep this to
 * itself, and a change costs nothing more. A page with a change before a mark has that mark or an earlier one here,
 * unless it has been copied for writing since.
 */
export class DirtyAges {
  private readonly frames: FrameTable
  /** Oldest first. */
  private markOf = new Map<number, number>()
  /** How often copies could not be written. */
  refusals = 0

  constructor(frames: FrameTable) {
    this.frames = frames
  }

  /** No mark is lower than the one before it. */
  mark(mark: number): void {
    const { words } = this.frames.region
    for (const frame of this.frames.select((frame) => words[frame + Frame.State] === FrameState.Dirty)) {
      if (!this.markOf.has(frame)) this.markOf.set(frame, mark)
    }
  }

  noteCopied(frame: number): void {
    this.markOf.delete(frame)
  }

  /** For pages that were copied and then not written. Their ages are gone, so they count as the oldest. */
  noteRefused(frames: number[]): void {
    const oldest = new Map(frames.map((frame) => [frame, 0]))
    for (const [frame, mark] of this.markOf) if (!oldest.has(frame)) oldest.set(frame, mark)
    this.markOf = oldest
    this.refusals++
  }

  dirtyAt(mark: number): number[] {
    const frames = []
    for (const [frame, since] of this.markOf) {
      if (since > mark) break
      frames.push(frame)
    }
    return frames
  }
}
