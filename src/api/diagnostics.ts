import { channel } from 'node:diagnostics_channel'
import { EVENT_KINDS, type EventBoard, type EventDetail, type EventKind } from '../engine/event-board.js'

const CHANNELS = new Map(EVENT_KINDS.map((kind) => [kind, channel(`clowderdb:${kind}`)]))

const isWanted = (kind: EventKind): boolean => kind === 'archive' || CHANNELS.get(kind)!.hasSubscribers

/**
 * Diagnostics channels belong to a thread, and events happen on the actors' threads. So each member publishes them
 * again on its own thread.
 */
export class Diagnostics {
  readonly #board: EventBoard
  readonly #home: string
  #isClosed = false

  constructor(board: EventBoard, home: string) {
    this.#board = board
    this.#home = home
  }

  /**
   * The thread that started the environment also gets the events from before it joined, which are those of the
   * recovery.
   */
  start(hearsThePast: boolean): void {
    if (!hearsThePast) this.#board.take(() => false)
    void this.#listen()
  }

  /** Publishes what has happened by now. */
  catchUp(): void {
    for (const { kind, timeMs, missed, detail } of this.#board.take(isWanted)) {
      const { message, isWarning } = detail as Partial<EventDetail<'archive'>>
      if (isWarning) process.emitWarning(message!, 'ClowderWarning')
      CHANNELS.get(kind)!.publish({ home: this.#home, time: new Date(timeMs), missed, ...detail })
    }
  }

  /** Ends the pending wait, which would otherwise keep the event board's memory alive. */
  close(): void {
    this.#isClosed = true
    this.catchUp()
    this.#board.wakeReaders()
  }

  async #listen(): Promise<void> {
    while (!this.#isClosed) {
      this.catchUp()
      await this.#board.changed()
    }
  }
}
