import type { BackendTransaction } from '../../api/backend.js'
import type { LocalBackend } from '../../api/local/backend.js'
import type { RemoteBackend } from '../client/backend.js'
import { RemoteTxn } from '../client/transaction.js'

/** Decides, call by call, whether a handle works in its own process's engine or through a session. */
export interface Route {
  /** It may be made by this read. */
  readonly remote: RemoteBackend
  /** The same, if it has been made. */
  readonly usedRemote: RemoteBackend | undefined
  /** Once it is set, it stays. */
  readonly local: LocalBackend | undefined
  /** For a call that belongs to no transaction yet. If true, `local` is set. */
  isLocal(writes: boolean): boolean
  /** After both backends have closed. */
  release(): Promise<void>
}

/** A transaction stays where it began. */
export const runsLocally = (route: Route, txn: BackendTransaction | undefined, writes: boolean): boolean =>
  txn ? !(txn instanceof RemoteTxn) && route.local !== undefined : route.isLocal(writes)
