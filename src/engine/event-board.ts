import { wallClockMs } from '../runtime/clock.js'
import { Region } from '../runtime/memory/region.js'
import type { DiagnosticsEvents } from '../api/types/index.js'

/**
 * The latest events, for every thread to read in its own time. Posting never waits for a reader and queues nothing,
 * so a thread whose event loop is frozen costs no memory: it misses the oldest. The board outlives a restart.
 *
 * 1. Each kind has a ring of its own, so that a storm of deadlocks pushes out no change of role.
 * 2. One thread at a time posts a kind. It fills a note and then raises the ring's count, so it may die anywhere.
 * 3. The note after the last counted one may be half written. A reader checks the count again after reading.
 */
const enum Board {
  /** Rises with every event, and is what readers sleep on. */
  Bell = 0,
  Order = 1,
  Counts = 2,
  Notes = 16,
  NotesPerRing = 256,
  NoteWords = 4096,
}

export type EventKind = keyof DiagnosticsEvents
export type EventDetail<K extends EventKind> = Omit<DiagnosticsEvents[K], 'home' | 'time' | 'missed'>

export const EVENT_KINDS: readonly EventKind[] = ['recovery', 'checkpoint', 'deadlock', 'role', 'archive']
export const EVENT_BOARD_WORDS = Board.Notes + EVENT_KINDS.length * Board.NotesPerRing * Board.NoteWords

export interface Note {
  kind: EventKind
  order: number
  timeMs: number
  /** Earlier events of its kind that were overwritten before this reader came. */
  missed: number
  detail: object
}

/** Counts wrap at 2^32. */
const noteWord = (ring: number, count: number): number =>
  Board.Notes + (ring * Board.NotesPerRing + (count & (Board.NotesPerRing - 1))) * Board.NoteWords

/** One thread's view of the board. It reads from the start of the environment's run, unless it skips. */
export class EventBoard {
  private readonly region: Region
  private readonly read = EVENT_KINDS.map(() => 0)
  private bellWhenRead = 0

  constructor(buffer: SharedArrayBuffer) {
    this.region = new Region(buffer)
  }

  /** As JSON, `detail` must take less than 16,000 bytes. */
  post<K extends EventKind>(kind: K, detail: EventDetail<K>): void {
    const { words } = this.region
    const ring = EVENT_KINDS.indexOf(kind)
    const text = JSON.stringify({ order: Atomics.add(words, Board.Order, 1), timeMs: wallClockMs(), detail })
    this.region.writeText(noteWord(ring, Atomics.load(words, Board.Counts + ring)), Board.NoteWords, text)
    Atomics.add(words, Board.Counts + ring, 1)
    this.wakeReaders()
  }

  /** What has been posted since the last call, oldest first. The kinds that are not wanted are skipped unread. */
  take(isWanted: (kind: EventKind) => boolean): Note[] {
    const bell = Atomics.load(this.region.words, Board.Bell)
    if (bell === this.bellWhenRead) return []
    this.bellWhenRead = bell
    const notes = EVENT_KINDS.flatMap((kind, ring) => {
      const from = this.read[ring]
      const to = (this.read[ring] = this.count(ring))
      return isWanted(kind) ? this.notes(ring, from, to) : []
    })
    return notes.sort((a, b) => (a.order - b.order) | 0)
  }

  /** Resolves when there may be something to take. It keeps no event loop alive. */
  async changed(): Promise<void> {
    await Atomics.waitAsync(this.region.words, Board.Bell, this.bellWhenRead).value
  }

  wakeReaders(): void {
    Atomics.add(this.region.words, Board.Bell, 1)
    Atomics.notify(this.region.words, Board.Bell)
  }

  /** A read-modify-write, so that on ARM the plain reads before it stay before it. */
  private count(ring: number): number {
    return Atomics.add(this.region.words, Board.Counts + ring, 0)
  }

  private notes(ring: number, from: number, to: number): Note[] {
    const unread = (to - from) >>> 0
    const texts: string[] = []
    // Newest first, since the writer overtakes the oldest.
    while (texts.length < unread) {
      const count: number = (to - 1 - texts.length) | 0
      const text = this.region.readText(noteWord(ring, count))
      if ((this.count(ring) - count) >>> 0 >= Board.NotesPerRing) break
      texts.push(text)
    }
    // No note is returned that could carry the number missed, so the next call reports it.
    if (texts.length === 0) this.read[ring] = from
    return texts.reverse().map((text, index) => ({
      ...(JSON.parse(text) as Pick<Note, 'order' | 'timeMs' | 'detail'>),
      kind: EVENT_KINDS[ring],
      missed: index === 0 ? unread - texts.length : 0,
    }))
  }
}
