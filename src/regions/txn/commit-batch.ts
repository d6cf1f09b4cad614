import { nextTick } from '../../runtime/clock.js'
import { Bell, Slot } from '../../runtime/memory/control-layout.js'
import { Batching } from '../../runtime/memory/pacing.js'
import type { Thread } from '../../runtime/memory/thread.js'

/**
 * Lets the async commits that a thread makes in one run of promise jobs share a write to the log, or a sync. A commit
 * that is alone gains nothing by waiting for the end of that run, so it waits only while commits come in company.
 */
export class CommitBatch {
  /** The log must be written up to here before this thread reads, or blocks. 0 if no write is put off. */
  unwritten = 0
  private readonly thread: Thread
  private commits = 0
  private putOff = 0
  private unrung = 0
  private hadCompany = false
  private writesUntilNextTry = 0
  private ending: Promise<void> | undefined = undefined
  private onEnd: (() => void) | undefined = undefined

  constructor(thread: Thread) {
    this.thread = thread
    thread.onNewEpoch.push(() => (this.unwritten = 0))
  }

  /** Whether a commit of durability 'write' that ends here should leave its write to the end of the run. */
  putsOffWrite(end: number): boolean {
    if (this.thread.doesOwnIo) return false
    if (this.writesUntilNextTry > 0) {
      this.writesUntilNextTry--
      return false
    }
    if (!this.joins()) return false
    this.unwritten = end
    return true
  }

  /** For an async commit that needs a sync. A long run asks for some on the way, so that the disk works meanwhile. */
  askForSync(): void {
    if (!this.joins() || ++this.unrung >= Batching.CommitsPerRing) this.ring()
  }

  /** Resolves when the present run has ended. Undefined if nothing has been put off in it. */
  get end(): Promise<void> | undefined {
    return this.putOff === 0 ? undefined : (this.ending ??= new Promise((resolve) => (this.onEnd = resolve)))
  }

  /** For a thread that is about to block, and so will not reach the end of the run. */
  ringIfOwed(): void {
    if (this.unrung > 0) this.ring()
  }

  private joins(): boolean {
    if (this.commits === 0) nextTick(this.endRun)
    if (this.commits++ === 0 && !this.hadCompany) return false
    this.putOff++
    return true
  }

  private ring(): void {
    this.unrung = 0
    this.thread.ring(Slot.Commits, Bell.SyncLog)
  }

  private readonly endRun = (): void => {
    if (this.unrung > 0) this.ring()
    else if (this.putOff === 1) this.writesUntilNextTry = Batching.WritesAfterLoneTry
    this.hadCompany = this.putOff > 1
    this.commits = this.putOff = 0
    this.onEnd?.()
    this.ending = this.onEnd = undefined
  }
}
