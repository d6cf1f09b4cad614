import { fileSlotOf } from '../buffer/file-id.js'
import { Topic } from '../../runtime/memory/control-layout.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { QueueLine, TxnSlot, txnSlotWord, TxnWord } from './txn-layout.js'
import type { Txn } from './txn.js'

/** Queues share a few lines of shared words. Two on one line only wake each other's consumers for nothing. */
export const queueLineOf = (fileId: number): number => fileSlotOf(fileId) % QueueLine.Count

export const queueWord = (line: number, field: QueueLine): number => TxnWord.Queues + line * QueueLine.Size + field

/** How the end of a transaction reaches the consumers that wait for what it appended or held. */
export class QueueSignals {
  private readonly words: Int32Array
  private readonly thread: Thread

  constructor(words: Int32Array, thread: Thread) {
    this.words = words
    this.thread = thread
  }

  /** Call it before the transaction takes a lock in the queue. Its ancestors may inherit that lock. */
  enlist(txn: Txn, line: number): void {
    for (let each: Txn | undefined = txn; each; each = each.parent) {
      this.words[txnSlotWord(each.slot) + TxnSlot.QueueLines] |= 1 << line
    }
  }

  /** A bit for each line that the transaction is enlisted in. */
  linesOf(slot: number): number {
    return this.words[txnSlotWord(slot) + TxnSlot.QueueLines]
  }

  read(line: number, counter: QueueLine): number {
    return Atomics.load(this.words, queueWord(line, counter))
  }

  /** Makes consumers forget what they have passed over. */
  rewind(line: number): void {
    Atomics.add(this.words, queueWord(line, QueueLine.Rewinds), 1)
  }

  /** Call it once the locks are released. */
  announce(lines: number, rewinds: boolean): void {
    for (let left = lines; left !== 0; left &= left - 1) {
      const line = 31 - Math.clz32(left & -left)
      if (rewinds) this.rewind(line)
      Atomics.add(this.words, queueWord(line, QueueLine.News), 1)
    }
    this.thread.broadcast(Topic.Queues)
  }
}
