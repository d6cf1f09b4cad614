import { fence } from '../../runtime/memory/region.js'
import { fileSlotOf } from '../buffer/file-id.js'
import type { Lockers } from '../lock/lockers.js'
import type { FeedSignals } from '../log/feed-signals.js'
import type { Log } from '../log/log.js'
import { TxnWord, Writer, writerWord } from './txn-layout.js'

/** Files share bits, except that the catalog has one to itself. */
export function fileBit(fileId: number): number {
  const slot = fileSlotOf(fileId)
  return slot === 0 ? 1 : 2 << (slot % 31)
}

/** The table of unfinished writers. The caller holds the transaction mutex to open, close or list them. */
export class Writers {
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly lockers: Lockers
  private readonly feeds: FeedSignals

  constructor({ region, feeds }: Log, lockers: Lockers) {
    this.feeds = feeds
    this.lockers = lockers
    this.words = region.words
    this.doubles = region.doubles
  }

  /** No record of the writer's present transaction tree is before this position. 0 if the slot is free. */
  firstOf(writer: number): number {
    return this.doubles[(writerWord(writer) + Writer.First) >> 1]
  }

  /** Whether the change with this stamp belongs to a transaction tree that has not finished. */
  isUnfinished(lsn: number, writer: number): boolean {
    const first = this.firstOf(writer)
    return first !== 0 && lsn >= first
  }

  /**
   * For an unfinished change: whether its commit is logged and the locker may read it without its lock, as its
   * dependent.
   */
  pass(locker: number, lsn: number, writer: number): boolean {
    const ticket = this.ticketOf(writer)
    fence()
    return !this.isUnfinished(lsn, writer) || this.lockers.passTicket(locker, ticket)
  }

  /** Whether the locker depends on the writer's commit already, or on a later one. It then sees that commit too. */
  isPassedBy(locker: number, writer: number): boolean {
    const ticket = this.ticketOf(writer)
    fence()
    return ticket !== 0 && ticket <= this.lockers.dependencyOf(locker)
  }

  setTicket(writer: number, ticket: number): void {
    this.doubles[(writerWord(writer) + Writer.Ticket) >> 1] = ticket
  }

  /** How many have ever finished. It tells whether a snapshot was taken after some moment. */
  get finishedCount(): number {
    fence()
    return this.doubles[TxnWord.WritersFinished >> 1]
  }

  lastOf(writer: number): number {
    return this.doubles[this.chainWord(writer) >> 1]
  }

  setLast(writer: number, lsn: number): void {
    this.doubles[this.chainWord(writer) >> 1] = lsn
  }

  filesOf(writer: number): number {
    return this.words[writerWord(writer) + Writer.Files]
  }

  noteFiles(writer: number, bits: number): void {
    this.words[writerWord(writer) + Writer.Files] |= bits
  }

  /** For `Log.append`. */
  chainWord(writer: number): number {
    return writerWord(writer) + Writer.Last
  }

  get count(): number {
    return this.words[TxnWord.WriterCount]
  }

  list(): number[] {
    return Array.from(this.words.subarray(TxnWord.WriterOrder, TxnWord.WriterOrder + this.count))
  }

  /** Where the oldest unfinished writer began, or `end` if that is earlier. */
  oldest(end: number): number {
    return this.list().reduce((lsn, writer) => Math.min(lsn, this.firstOf(writer)), end)
  }

  open(first: number): number {
    if (this.count === this.words[TxnWord.WritersUsed]) this.addSlot()
    const writer = this.words[TxnWord.WriterOrder + this.words[TxnWord.WriterCount]++]
    this.start(writer, first)
    return writer
  }

  /** For redo, where the log dictates the slot. A transaction tree that still has it must have finished. */
  reopen(writer: number, first: number): void {
    while (this.words[TxnWord.WritersUsed] < writer) this.addSlot()
    if (this.firstOf(writer) === 0) this.moveTo(writer, this.words[TxnWord.WriterCount]++)
    this.start(writer, first)
  }

  close(writer: number): void {
    this.doubles[TxnWord.WritersFinished >> 1]++
    fence()
    this.doubles[(writerWord(writer) + Writer.First) >> 1] = 0
    this.moveTo(writer, --this.words[TxnWord.WriterCount])
    this.feeds.noteFinishedWriter()
  }

  private ticketOf(writer: number): number {
    return this.doubles[(writerWord(writer) + Writer.Ticket) >> 1]
  }

  private start(writer: number, first: number): void {
    this.setTicket(writer, 0)
    this.words[writerWord(writer) + Writer.Files] = 0
    this.setLast(writer, 0)
    this.doubles[(writerWord(writer) + Writer.First) >> 1] = first
  }

  private addSlot(): void {
    const place = this.words[TxnWord.WritersUsed]++
    this.words[TxnWord.WriterOrder + place] = place + 1
    this.words[writerWord(place + 1) + Writer.Place] = place
  }

  private moveTo(writer: number, place: number): void {
    const words = this.words
    const from = words[writerWord(writer) + Writer.Place]
    if (from === place) return
    const other = words[TxnWord.WriterOrder + place]
    words[TxnWord.WriterOrder + from] = other
    words[writerWord(other) + Writer.Place] = from
    words[TxnWord.WriterOrder + place] = writer
    words[writerWord(writer) + Writer.Place] = place
  }
}
