import { AbstractChainedBatch } from 'abstract-level'
import { refuseTxn, withOwnBytes } from './arguments.js'
import type { WriteOptions } from './write-methods.js'
import type { Change } from './writer.js'

interface Target {
  _batch(changes: Change[], options: WriteOptions): Promise<void>
}

/** abstract-level's declarations leave the options out. With `add`, it hands over whole operations. */
const Base = AbstractChainedBatch as new (
  db: Target,
  options: { add: true },
) => AbstractChainedBatch<Target, unknown, unknown>

/** Unlike abstract-level's own, it copies the bytes of each operation as that is added. */
export class ChainedBatch extends Base {
  #changes: Change[] = []

  constructor(db: Target) {
    super(db, { add: true })
  }

  _add(change: Change): void {
    refuseTxn(change)
    this.#changes.push(withOwnBytes(change))
  }

  _clear(): void {
    this.#changes = []
  }

  _write(options: WriteOptions): Promise<void> {
    return this.db._batch(this.#changes, options)
  }
}
