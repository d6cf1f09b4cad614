import { wallClockMs } from '../../runtime/clock.js'
import type { Answer, Exchange, Query } from './session.js'

export type ReceiptName = readonly [lane: number, serial: number]

export const NO_RECEIPT: ReceiptName = [0, 0]

/** Names a session's commits. The server keeps one receipt for each lane, so there are as many as were used at once. */
export class Lanes {
  private readonly free: number[] = []
  private count = 0
  private lastSerial = 0

  get wasUsed(): boolean {
    return this.count > 0
  }

  take(): ReceiptName {
    return [this.free.pop() ?? this.count++, ++this.lastSerial]
  }

  /** Once the commit's outcome is known, or will never be asked for. */
  giveBack([lane, serial]: ReceiptName): void {
    if (serial !== 0) this.free.push(lane)
  }

  /** Sends a write with no transaction until it is answered. The receipt keeps it from being done twice. */
  *writeOnce(queryOf: (receipt: ReceiptName) => Query): Exchange<Answer> {
    const receipt = this.take()
    try {
      const query = queryOf(receipt)
      query.writtenAtMs = wallClockMs()
      return yield query
    } finally {
      this.giveBack(receipt)
    }
  }
}
