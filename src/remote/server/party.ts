import type { Engine } from '../../engine/engine.js'
import type { Lockers } from '../../regions/lock/lockers.js'

/** Numbers come round again only after this many sessions. */
const MAX_NUMBER = 2 ** 28

interface Locker {
  readonly slot: number
  readonly id: number
}

let lastNumber = 0

/**
 * A session in the lock table, to which all its lockers are of the serving thread, which never blocks. This tells the
 * table their process, and which of them stand still while the client's thread is blocked.
 */
export class Party {
  pid = 0
  private readonly number = (lastNumber = (lastNumber % MAX_NUMBER) + 1)
  private readonly lockers: Lockers
  private blocking: Locker | undefined = undefined

  constructor(engine: Engine) {
    this.lockers = engine.locks.table.lockers
  }

  /** `needsClient` is false for a write with no transaction, which the server takes to its end by itself. */
  noteLocker(slot: number, needsClient: boolean): void {
    this.lockers.setSession(slot, this.pid, this.number, needsClient)
  }

  /** Before a call of the locker that may wait for a lock, and that the client's thread waits for. */
  noteBlockingCall(slot: number, id: number): void {
    this.noteUnblocked()
    this.mark((this.blocking = { slot, id }), true)
  }

  noteUnblocked(): void {
    if (this.blocking) this.mark(this.blocking, false)
    this.blocking = undefined
  }

  /** The locker may have ended, or be none of this session's. */
  private mark({ slot, id }: Locker, blocks: boolean): void {
    const { lockers } = this
    if (lockers.idOf(slot) === id && lockers.sessionOf(slot) === this.number) lockers.setBlocksSession(slot, blocks)
  }
}
