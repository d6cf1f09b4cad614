/** With CLOWDERDB_CHECKED=1 the engine runs checked, as the fault tests do. Otherwise V8 compiles the checks away. */
export const IS_CHECKED = process.env.CLOWDERDB_CHECKED === '1'

interface Holding {
  what: string
  words: Int32Array
  word: number
  /** The bits of that word which name its holder's slot. */
  ownerMask: number
}

/** The mutexes and latches that a thread has taken in its present step. */
export class Holdings {
  private readonly slot: number
  private taken: Holding[] = []

  constructor(slot: number) {
    this.slot = slot
  }

  note(holding: Holding): void {
    if (this.taken.length > 64) this.taken = this.taken.filter((each) => this.isHeld(each))
    this.taken.push(holding)
  }

  /** At the end of a step: names one that it still holds. */
  leftOver(): string | undefined {
    const held = this.taken.find((each) => this.isHeld(each))
    this.taken = []
    return held && `${held.what} at word ${held.word}`
  }

  private isHeld({ words, word, ownerMask }: Holding): boolean {
    return (Atomics.load(words, word) & ownerMask) === this.slot
  }
}
