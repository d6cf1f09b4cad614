/** Runs async jobs one after another, in the order given. */
export class Serial {
  private tail: Promise<unknown> = Promise.resolve()
  private jobs = 0

  get isIdle(): boolean {
    return this.jobs === 0
  }

  /** Starts the job before returning, if no other is under way. */
  run<T>(job: () => Promise<T>): Promise<T> {
    const result = this.jobs++ === 0 ? (async () => job())() : this.tail.then(job)
    const done = (): unknown => this.jobs--
    this.tail = result.then(done, done)
    return result
  }

  /** Resolves when the jobs given so far have ended, however they end. */
  drained(): Promise<unknown> {
    return this.tail
  }
}
