import type { Engine } from '../../engine/engine.js'

interface Party {
  readonly id: number
  readonly session: { readonly pid: number }
  /** False for a write with no transaction, which the server takes to its end by itself. */
  readonly needsClient: boolean
  isBlocking: boolean
}

/**
 * Which session each locker of the serving thread works for. To the lock table they are all of one thread, which never
 * blocks. This tells it their processes, and which of them stand still while a client's thread is blocked.
 */
export class Parties {
  private readonly engine: Engine
  private readonly bySlot = new Map<number, Party>()

  constructor(engine: Engine) {
    this.engine = engine
    engine.locks.waits.isFrozenBy = (holder, requester) => {
      const [held, blocked] = [this.partyOf(holder), this.partyOf(requester)]
      return blocked?.isBlocking === true && held?.session === blocked.session && held.needsClient
    }
  }

  noteLocker(slot: number, id: number, session: Party['session'], needsClient: boolean): void {
    this.bySlot.set(slot, { id, session, needsClient, isBlocking: false })
    this.engine.locks.table.lockers.setProcess(slot, session.pid)
  }

  /** Before each call of the locker that may wait for a lock. */
  noteCall(slot: number, blocks: boolean): void {
    const party = this.bySlot.get(slot)
    if (party) party.isBlocking = blocks
  }

  private partyOf(slot: number): Party | undefined {
    const party = this.bySlot.get(slot)
    return party?.id === this.engine.locks.table.lockers.idOf(slot) ? party : undefined
  }
}
