/**
 * Some of the records in a writer's chain, as runs of records that follow each other there. A child that has the chain
 * to itself needs one run, however much it changes.
 */
export class ChainRuns {
  /** The first and the last position of each run. */
  private readonly ends: number[] = []

  /** 0 if there is no record. */
  get last(): number {
    return this.ends.at(-1) ?? 0
  }

  /** `previous` is the record before it in the chain. */
  add(lsn: number, previous: number): void {
    if (previous !== 0 && previous === this.last) this.ends[this.ends.length - 1] = lsn
    else this.ends.push(lsn, lsn)
  }

  append(other: ChainRuns): void {
    for (const lsn of other.ends) this.ends.push(lsn)
  }

  /** `previous` is the record before the last one in the chain. */
  dropLast(previous: number): void {
    const { ends } = this
    if (ends[ends.length - 2] === this.last) ends.length -= 2
    else ends[ends.length - 1] = previous
  }

  /** For a record of the chain. */
  includes(lsn: number): boolean {
    const { ends } = this
    for (let run = 0; run < ends.length; run += 2) if (ends[run] <= lsn && lsn <= ends[run + 1]) return true
    return false
  }
}
