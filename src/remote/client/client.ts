import type { HandleScope } from '../../api/handle-scope.js'
import type { TxnSettings } from '../../regions/txn/txn.js'
import { CallWindow } from './call-window.js'
import type { Lanes } from './lanes.js'
import type { Query, Session } from './session.js'

/** As many as a handle of the owner has in flight. */
const MAX_LONE_WRITES = 512

/** A transaction that has not ended. */
export interface OpenTxn {
  readonly id: number
  readonly generation: number
  readonly signal: AbortSignal | undefined
  /** For `close`. */
  abandon(): Promise<void>
  /** Resolves when a commit that has been asked for has been sent and answered. */
  finishEnding(): Promise<void>
  abortIfStranded(): void
  noteRetryCause(error: unknown): void
}

/** One environment handle's use of its thread's session. */
export class SessionClient {
  readonly session: Session
  readonly lanes: Lanes
  readonly scope: HandleScope
  /** The handle's number on the server. */
  readonly handle: number
  /** The default level that the server has for this handle. `stress` changes the handle's own after it is open. */
  readonly isolation: TxnSettings['isolation']
  readonly open = new Set<OpenTxn>()
  readonly loneWrites = new CallWindow(MAX_LONE_WRITES)
  /** Set by a caller whose stack has overflowed inside a transaction. */
  readonly alarm = new Int32Array(1)

  constructor(session: Session, lanes: Lanes, scope: HandleScope) {
    this.session = session
    this.lanes = lanes
    this.scope = scope
    this.isolation = scope.txnDefaults.isolation
    this.handle = session.takeNumbers()
  }

  async ask<T>(query: Query): Promise<T> {
    return (await this.session.ask(query)).result as T
  }

  askSync<T>(query: Query): T {
    this.scope.checkOpen()
    return this.session.askSync(query).result as T
  }

  endStranded(): void {
    if (this.alarm[0] === 0) return
    this.alarm[0] = 0
    for (const txn of this.open) txn.abortIfStranded()
  }
}
