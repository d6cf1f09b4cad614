import { invalid } from '../common/errors.js'
import { checkStatOptions } from '../common/options/options.js'
import { quote } from '../common/printable.js'
import type { Backend, BackendSequences } from './backend.js'
import type { HandleScope } from './handle-scope.js'
import { promised } from './promised.js'
import type { Sequence, SequenceOptions, SequenceStat, StatOptions } from './types/index.js'

/**
 * With no `cache`, each block is twice the one before. So a short run leaves a small gap, and a busy one rarely syncs.
 */
const FIRST_BLOCK = 16
const LARGEST_BLOCK = 4096

interface Waiter {
  resolve: (number: number) => void
  reject: (error: unknown) => void
}

/** Hands out numbers from a block that it has durably reserved. What it does not hand out is lost, and is a gap. */
class Numbers {
  cache: number | undefined = undefined
  store: BackendSequences
  private readonly scope: HandleScope
  private readonly name: string
  private next: number
  /** Just past the block. */
  private end: number
  /** Of the engine, from before the block was reserved. */
  private epoch = 0
  private blockSize = FIRST_BLOCK
  private counts = { wait: 0, nowait: 0 }
  /** In call order. A reservation is under way for as long as there are any. */
  private readonly waiters: Waiter[] = []

  constructor(scope: HandleScope, store: BackendSequences, name: string, first: number) {
    this.scope = scope
    this.store = store
    this.name = name
    this.next = this.end = first
  }

  take(): Promise<number> {
    this.checkUsable()
    if (this.waiters.length === 0 && this.hasNumbers) return Promise.resolve(this.takeSync())
    this.counts.wait++
    return new Promise((resolve, reject) => {
      if (this.waiters.push({ resolve, reject }) === 1) void this.scope.track(this.serveWaiters())
    })
  }

  takeSync(): number {
    this.checkUsable()
    if (this.hasNumbers) {
      this.counts.nowait++
    } else {
      this.counts.wait++
      const { epoch } = this.store
      const { first, end } = this.store.reserveSync(this.name, this.nextBlockSize(), this.end)
      if (first === end) throw this.exhausted()
      this.adopt(first, end, epoch)
    }
    return this.next++
  }

  async stat(clear: boolean): Promise<SequenceStat> {
    this.scope.checkOpen()
    return this.describe(await this.store.peek(this.name), clear)
  }

  statSync(clear: boolean): SequenceStat {
    this.scope.checkOpen()
    return this.describe(this.store.peekSync(this.name), clear)
  }

  private describe(stored: number | undefined, clear: boolean): SequenceStat {
    const firstUnreserved = stored ?? this.end
    const { counts } = this
    if (clear) this.counts = { wait: 0, nowait: 0 }
    const cached = this.hasNumbers ? this.end - this.next : 0
    const cacheSize = Math.max(1, this.cache ?? this.blockSize)
    return { firstUnreserved, nextCached: cached > 0 ? this.next : undefined, cached, cacheSize, ...counts }
  }

  /** A site that restarts may have taken another's log, in which the block was never reserved. */
  private get hasNumbers(): boolean {
    return this.next < this.end && this.epoch === this.store.epoch
  }

  /** One reservation covers all who wait when it starts, however small `cache` is. */
  private async serveWaiters(): Promise<void> {
    const { waiters } = this
    while (waiters.length > 0) {
      const { epoch } = this.store
      const count = waiters.length
      try {
        const { first, end } = await this.store.reserve(this.name, Math.max(count, this.nextBlockSize()), this.end)
        if (first === end) throw this.exhausted()
        let next = first
        for (const { resolve } of waiters.splice(0, Math.min(count, end - first))) resolve(next++)
        // A blocking call may have reserved a later block meanwhile, and numbers must not fall below those it got.
        if (first >= this.end) this.adopt(next, end, epoch)
      } catch (error) {
        for (const { reject } of waiters.splice(0, count)) reject(error)
      }
      const served = this.hasNumbers ? this.end - this.next : 0
      for (const { resolve } of waiters.splice(0, served)) resolve(this.next++)
    }
  }

  private adopt(next: number, end: number, epoch: number): void {
    this.next = next
    this.end = end
    this.epoch = epoch
  }

  private nextBlockSize(): number {
    const size = this.cache ?? this.blockSize
    this.blockSize = Math.min(2 * this.blockSize, LARGEST_BLOCK)
    return Math.max(1, size)
  }

  private checkUsable(): void {
    this.scope.checkOpen()
    this.scope.checkWritable()
  }

  private exhausted(): Error {
    return invalid(`the sequence ${quote(this.name)} has reached ${Number.MAX_SAFE_INTEGER}. Use another one.`)
  }
}

/** What callers hold of a sequence. */
class SequenceHandle implements Sequence {
  readonly name: string
  readonly #numbers: Numbers

  constructor(name: string, numbers: Numbers) {
    this.name = name
    this.#numbers = numbers
  }

  next(): Promise<number> {
    return promised(() => this.#numbers.take())
  }

  nextSync(): number {
    return this.#numbers.takeSync()
  }

  async stat(options?: StatOptions): Promise<SequenceStat> {
    return this.#numbers.stat(checkStatOptions(options).clear ?? false)
  }

  statSync(options?: StatOptions): SequenceStat {
    return this.#numbers.statSync(checkStatOptions(options).clear ?? false)
  }
}

/**
 * The sequences of one environment handle. All handles on one name share a block, so opening again wastes no numbers.
 */
export class Sequences {
  private backend: Backend
  private readonly byName = new Map<string, Numbers>()

  constructor(backend: Backend) {
    this.backend = backend
  }

  useBackend(backend: Backend): void {
    this.backend = backend
    for (const numbers of this.byName.values()) numbers.store = backend.movedSequences!()
  }

  async open(name: string, { start = 1, cache }: SequenceOptions): Promise<Sequence> {
    const { backend } = this
    let store = await backend.findSequences()
    let first = await store?.peek(name)
    if (!store || first === undefined) {
      backend.scope.checkWritable()
      store ??= await backend.createSequences()
      first = (await store.reserve(name, 0, start)).first
    }
    const numbers = this.byName.get(name) ?? new Numbers(backend.scope, store, name, first)
    this.byName.set(name, numbers)
    numbers.store = store
    numbers.cache = cache ?? numbers.cache
    return new SequenceHandle(name, numbers)
  }
}
