import { Serial } from '../common/serial.js'
import type { RangeScan, Result } from './range-scan.js'
import type { Range, RangeSync } from './types/index.js'

export class SyncRange<T> implements RangeSync<T> {
  readonly #scan: RangeScan<T>

  constructor(scan: RangeScan<T>) {
    this.#scan = scan
  }

  next(): Result<T> {
    return this.#scan.take() ?? this.#refill()
  }

  return(): Result<T> {
    return this.#scan.end()
  }

  toArray(): T[] {
    try {
      this.#scan.backend.expectAll?.()
      return [...this]
    } finally {
      this.#scan.end()
    }
  }

  [Symbol.iterator](): this {
    return this
  }

  [Symbol.dispose](): void {
    this.#scan.end()
  }

  #refill(): Result<T> {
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

export class AsyncRange<T> implements Range<T> {
  readonly #scan: RangeScan<T>
  /** Calls of `next` that do not await each other still get the records in order. */
  readonly #calls = new Serial()

  constructor(scan: RangeScan<T>) {
    this.#scan = scan
  }

  next(): Promise<Result<T>> {
    try {
      const result = this.#calls.isIdle ? this.#scan.take() : undefined
      return result ? this.#scan.backend.resolved(result) : this.#calls.run(() => this.#refill())
    } catch (error) {
      return Promise.reject(error)
    }
  }

  return(): Promise<Result<T>> {
    return this.#calls.run(async () => this.#scan.end())
  }

  toArray(): Promise<T[]> {
    return this.#calls.run(async () => {
      const items: T[] = []
      await drain(this.#scan, (item) => items.push(item))
      return items
    })
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return()
  }

  async #refill(): Promise<Result<T>> {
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

/** Visits the rest of a scan and ends it. It awaits once for each batch, not for each record. */
export async function drain<T>(scan: RangeScan<T>, visit: (item: T) => unknown): Promise<void> {
  try {
    scan.backend.expectAll?.()
    for (let result = scan.take(); !result?.done;) {
      if (result) visit(result.value)
      else await scan.backend.refill()
      result = scan.take(!result)
    }
  } finally {
    scan.end()
  }
}
