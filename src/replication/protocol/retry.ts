import type { Host } from './local-site.js'

/** The wait before asking again. It doubles from the minimum to the maximum, and follows changes to both at once. */
export class Retry {
  private readonly host: Host
  private sinceMs = Infinity
  private doublings = 0

  constructor(host: Host) {
    this.host = host
  }

  get isRunning(): boolean {
    return this.sinceMs !== Infinity
  }

  get deadlineMs(): number {
    const { minMs, maxMs } = this.host.requestWait()
    return this.sinceMs + Math.min(maxMs, minMs * 2 ** this.doublings)
  }

  restart(): void {
    this.sinceMs = this.host.nowMs()
    this.doublings = 0
  }

  stop(): void {
    this.sinceMs = Infinity
  }

  /** True when the wait is over; the next, longer one has then begun. */
  expire(): boolean {
    const nowMs = this.host.nowMs()
    if (nowMs < this.deadlineMs) return false
    this.sinceMs = nowMs
    this.doublings++
    return true
  }
}
