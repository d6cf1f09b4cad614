import { Bytes } from '../../common/bytes.js'
import { CATALOG_FILE } from '../../engine/catalog.js'
import type { Engine } from '../../engine/engine.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import type { Attempt, ConflictedKey, Txn } from '../../regions/txn/txn.js'
import { databaseNameOf } from '../../storage/records/descriptor.js'

/**
 * Transactions that scan a range and then write in it all deadlock again unless, from this retry on, they take turns.
 */
const FIRST_RETRY_IN_TURN = 2

/**
 * A step, before a child's first: waits until the children that have begun their work, but for its ancestors, have
 * ended.
 */
export function takeTurn({ locks }: Engine, child: Txn): void {
  const turn = Bytes.from(Buffer.from(`the turn of the children of transaction ${child.root.id}`))
  locks.records.lock(child, CATALOG_FILE, turn, turn.length, Mode.Write)
  child.awaitsTurn = false
}

/** What the next attempt of a transaction keeps of those that failed, so that it cannot starve. */
export class RetryHistory {
  earlier: Attempt | undefined = undefined
  /** Its children have deadlocked with each other, and would again if they ran as they did. */
  childrenTakeTurns = false
  private readonly engine: Engine
  private readonly conflicts: ConflictedKey[] = []
  private turn: Bytes | undefined = undefined
  private failures = 0

  constructor(engine: Engine) {
    this.engine = engine
  }

  add(failed: Txn, cause: unknown): this {
    this.childrenTakeTurns ||= this.engine.locks.waits.siblingDeadlocks.has(cause as object)
    const { contested, crowdedFile } = failed.history
    this.earlier = { age: failed.age, contested }
    if (failed.conflict) this.conflicts.push(failed.conflict)
    if (++this.failures >= FIRST_RETRY_IN_TURN && crowdedFile !== 0) {
      const database = databaseNameOf(this.engine.pool.files, crowdedFile)
      this.turn = Bytes.from(Buffer.from(`the turn to retry in ${database}`))
    }
    return this
  }

  get hasLocks(): boolean {
    return this.turn !== undefined || this.conflicts.length > 0
  }

  /**
   * A step: waits for its turn, locks the keys that earlier snapshots were too old for, and then takes the snapshot.
   */
  lockAhead(txn: Txn): void {
    const { locks, transactions } = this.engine
    const { turn } = this
    if (turn) locks.records.lock(txn, CATALOG_FILE, turn, turn.length, Mode.Write)
    for (const { fileId, key } of this.conflicts) locks.records.lock(txn, fileId, key, key.length, Mode.Write)
    if (txn.visibility.snapshot) transactions.renewSnapshot(txn)
  }
}
