import type { Region } from '../../runtime/memory/region.js'
import { TxnWord, Writer, writerWord } from './txn-layout.js'

/** The table of unfinished writers. The caller holds the transaction mutex to open, close or list them. */
export class Writers {
  private readonly words: Int32Array
  private readonly doubles: Float64Array

  constructor(region: Region) {
    this.words = region.words
    this.doubles = region.doubles
  }

  /** No record of the writer's present transaction tree is before this position. 0 if the slot is free. */
  firstOf(writer: number): number {
    return this.doubles[(writerWord(writer) + Writer.First) >> 1]
  }

  lastOf(writer: number): number {
    return this.doubles[this.chainWord(writer) >> 1]
  }

  setLast(writer: number, lsn: number): void {
    this.doubles[this.chainWord(writer) >> 1] = lsn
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
    this.doubles[(writerWord(writer) + Writer.First) >> 1] = 0
    this.moveTo(writer, --this.words[TxnWord.WriterCount])
  }

  private start(writer: number, first: number): void {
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
