import { BufferWord } from './buffer-layout.js'

/** Counts the checkpoints that threads have asked for, and how far the transaction actor has got with them. */
export class CheckpointTickets {
  private readonly words: Int32Array

  constructor(words: Int32Array) {
    this.words = words
  }

  get last(): number {
    return Atomics.load(this.words, BufferWord.CheckpointsAsked)
  }

  take(): number {
    return Atomics.add(this.words, BufferWord.CheckpointsAsked, 1) + 1
  }

  wasTried(ticket: number): boolean {
    return Atomics.load(this.words, BufferWord.CheckpointsTried) >= ticket
  }

  hasSucceeded(ticket: number): boolean {
    return Atomics.load(this.words, BufferWord.CheckpointsTaken) >= ticket
  }

  /** Answers every ticket up to this one. */
  answer(ticket: number, hasSucceeded: boolean): void {
    const { words } = this
    const raise = (word: BufferWord): unknown => Atomics.store(words, word, Math.max(ticket, words[word]))
    if (hasSucceeded) raise(BufferWord.CheckpointsTaken)
    raise(BufferWord.CheckpointsTried)
  }
}
