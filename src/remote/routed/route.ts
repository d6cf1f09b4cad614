import type { Backend, BackendTransaction } from '../../api/backend.js'
import type { RemoteBackend } from '../client/backend.js'
import { RemoteTxn } from '../client/transaction.js'

/** Decides, call by call, whether a handle works on its near side, which is `local`, or through a session. */
export interface Route {
  /** It may be made by this read. */
  readonly remote: RemoteBackend
  /** The same, if it has been made. */
  readonly usedRemote: RemoteBackend | undefined
  /** This process's engine or, if the session is with a master, this site's. Once it is set, it stays. */
  readonly local: Backend | undefined
  /** For a call that belongs to no transaction yet. If true, `local` is set. */
  isLocal(writes: boolean): boolean
  /** Whether the transaction is one of this route's session. */
  leadsTo(txn: RemoteTxn): boolean
  /** After both backends have closed. */
  release(): Promise<void>
}

/** A transaction stays where it began. */
export const runsLocally = (route: Route, txn: BackendTransaction | undefined, writes: boolean): boolean =>
  txn ? !(txn instanceof RemoteTxn && route.leadsTo(txn)) && route.local !== undefined : route.isLocal(writes)
