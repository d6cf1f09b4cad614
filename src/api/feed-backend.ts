// The part of a backend that serves change feeds. Positions are numbers here.
import type { StoredCommit } from '../engine/feed/log-follower.js'
import type { Descriptor } from '../storage/records/descriptor.js'
import type { BackendTransaction } from './backend.js'

export interface FeedRequest {
  readonly databases: readonly string[]
  readonly after: number | undefined
  readonly until: number
  readonly consumer: string | undefined
  readonly maxCommitBytes: number
}

export interface BackendFeeds {
  position(): Promise<number>
  isOn(descriptor: Descriptor): Promise<boolean>
  turn(descriptor: Descriptor, isOn: boolean): Promise<void>
  /** A feed with no stored or given place starts at this call. */
  open(request: FeedRequest): BackendFeed
  /** False if there is no such consumer. */
  removeConsumer(name: string): Promise<boolean>
}

export interface BackendFeed {
  /** Of the request's databases. It rejects if the feed cannot start. */
  readonly descriptors: Promise<Descriptor[]>
  /** At least one commit, or none at the end, and once the feed or its environment is closed. One call at a time. */
  read(): Promise<StoredCommit[]>
  acknowledge(position: number, txn: BackendTransaction | undefined): Promise<void>
  /** It ends a `read` that waits. */
  close(): void
}
