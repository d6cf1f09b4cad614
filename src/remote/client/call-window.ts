import { promised } from '../../api/promised.js'
import { Fifo } from '../../common/fifo.js'

const MAX_BYTES = 16 * 1024 * 1024

/** Starts async calls in their order, and only so many at once, so that any number of them fits the server's limits. */
export class CallWindow {
  private readonly maxCalls: number
  private readonly held = new Fifo<() => void>()
  private calls = 0
  private bytes = 0
  private isExclusive = false
  private isLent = false
  private watchers: Array<() => void> = []

  constructor(maxCalls: number) {
    this.maxCalls = maxCalls
  }

  /** Whether a call has yet to send a request, which a later one must not overtake. */
  get hasUnsent(): boolean {
    return !this.isLent && (this.isExclusive || this.held.length > 0)
  }

  /** For the exclusive call that is under way: blocking calls that `work` makes count as part of it. */
  lendTurn<T>(work: () => T): T {
    const { isLent } = this
    this.isLent = true
    try {
      return work()
    } finally {
      this.isLent = isLent
    }
  }

  get isIdle(): boolean {
    return this.calls === 0
  }

  /** Whether a call would start at once. Its caller may then start it itself, between `enter` and `leave`. */
  get isOpen(): boolean {
    return this.held.length === 0 && this.hasRoom
  }

  enter(bytes: number): void {
    this.calls++
    this.bytes += bytes
  }

  leave(bytes: number): void {
    this.calls--
    this.bytes -= bytes
    while (this.held.length > 0 && this.hasRoom) this.held.shift()!()
    if (this.calls === 0 && this.watchers.length > 0) for (const resolve of this.watchers.splice(0)) resolve()
  }

  /** A call that `isExclusive` needs an answer before it goes on, so the next starts only when it has ended. */
  run<T>(call: () => Promise<T>, bytes = 0, isExclusive = false): Promise<T> {
    if (this.isOpen) return this.start(call, bytes, isExclusive)
    return new Promise((resolve) => this.held.push(() => resolve(this.start(call, bytes, isExclusive))))
  }

  /** Resolves at a moment when no call is under way or held. */
  async idle(): Promise<void> {
    while (!this.isIdle) await new Promise<void>((resolve) => this.watchers.push(resolve))
  }

  private get hasRoom(): boolean {
    return !this.isExclusive && this.calls < this.maxCalls && this.bytes < MAX_BYTES
  }

  private async start<T>(call: () => Promise<T>, bytes: number, isExclusive: boolean): Promise<T> {
    this.enter(bytes)
    this.isExclusive = isExclusive
    try {
      return await promised(call)
    } finally {
      if (isExclusive) this.isExclusive = false
      this.leave(bytes)
    }
  }
}
