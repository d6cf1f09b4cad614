import { Serial } from '../common/serial.js'
import type { Entry } from './types/index.js'
import type { RangeScan, Result } from './range-scan.js'

export class SyncRange implements IterableIterator<Entry<unknown, unknown>> {
  readonly #scan: RangeScan

  constructor(scan: RangeScan) {
    this.#scan = scan
  }

  next(): Result {
    return this.#scan.take() ?? this.#refill()
  }

  return(): Result {
    return this.#scan.end()
  }

  [Symbol.iterator](): this {
    return this
  }

  #refill(): Result {
    const scan = this.#scan
    try {
      for (;;) {
        scan.backend.refillSync()
        const result = scan.take(true)
        if (result) return result
      }
    } catch (error) {
      scan.end()
      throw error
    }
  }
}

export class AsyncRange implements AsyncIterableIterator<Entry<unknown, unknown>> {
  readonly #scan: RangeScan
  /** Calls of `next` that do not await each other still get the records in order. */
  readonly #calls = new Serial()

  constructor(scan: RangeScan) {
    this.#scan = scan
  }

  next(): Promise<Result> {
    try {
      const result = this.#calls.isIdle ? this.#scan.take() : undefined
      return result ? this.#scan.backend.resolved(result) : this.#calls.run(() => this.#refill())
    } catch (error) {
      return Promise.reject(error)
    }
  }

  return(): Promise<Result> {
    return this.#calls.run(async () => this.#scan.end())
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  async #refill(): Promise<Result> {
    const scan = this.#scan
    try {
      for (let result; ;) {
        if ((result = scan.take())) return result
        await scan.backend.refill()
        if ((result = scan.take(true))) return result
      }
    } catch (error) {
      scan.end()
      throw error
    }
  }
}
