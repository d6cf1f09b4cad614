import type { Bytes } from '../../common/bytes.js'
import { LockingHistory, type RecordRequester } from '../lock/locking-history.js'
import type { Durability, Isolation } from '../../api/types/index.js'
import { ChainRuns } from './chain-runs.js'
import type { Visibility } from './visibility.js'

export interface TxnSettings {
  isolation: Isolation
  durability: Durability
  noWait: boolean
  lockTimeoutMs: number
  deadlineMs: number
  name: string | undefined
  /** One of `WayOut`. */
  wayOut?: string
}

/** For a transaction of the engine's own. Unless `given` says otherwise, it waits for locks for as long as it takes. */
export const ownSettings = (name: string, durability: Durability, given?: Partial<TxnSettings>): TxnSettings => ({
  isolation: 'serializable',
  durability,
  noWait: false,
  lockTimeoutMs: 0,
  deadlineMs: Infinity,
  name,
  ...given,
})

export interface ConflictedKey {
  fileId: number
  key: Bytes
}

/** What a retry keeps of the attempt before it. */
export interface Attempt {
  age: number
  contested: Set<number> | undefined
}

/**
 * A transaction, as the thread that runs it knows it. Its transaction tree shares one writer slot and one chain in the
 * log.
 */
export class Txn implements RecordRequester {
  /** This and `epoch` change only when a prepared transaction outlives a restart. */
  slot: number
  readonly id: number
  readonly age: number
  epoch: number
  readonly parent: Txn | undefined
  readonly root: Txn
  readonly settings: TxnSettings
  readonly noWait: boolean
  readonly lockTimeoutMs: number
  readonly deadlineMs: number
  readonly history: LockingHistory
  /** What it sees where it takes no lock. */
  visibility = undefined as unknown as Visibility
  isOpen = true
  isPrepared = false
  /** Its caller runs it again if need be, and shows nobody what it has read until it has ended. */
  isRepeatable = false
  /** It has lost a conflict and will run again, so nothing that it has read reaches its caller. */
  willRunAgain = false
  /** It began on a site that took no writes, so it reads a snapshot and may change nothing. */
  isReplica = false
  /** Of a child whose tree has deadlocked with itself before: it has yet to wait for its siblings to end. */
  awaitsTurn = false
  /** Of a root: it may have locks on records of a queue, which then only it can consume. */
  hasReadQueue = false
  /** It is removing an expired record, which changes nothing that its tree can see. */
  isExpiring = false
  /** A call that fails after raising it is half done. */
  changeCount = 0
  /** The unresolved ones. */
  children: Set<Txn> | undefined = undefined
  /** Of a child: its changes and its committed children's, which are what its abort undoes. */
  readonly changes: ChainRuns | undefined

  // Of the root, for the whole transaction tree.
  writer = 0
  /** Raised by every undo and every change but an expiry, so that a scan can tell when what it read ahead is stale. */
  revision = 0
  /** It has removed an expired record that it met. */
  hasExpired = false
  madeTombstones = false
  /** The key that had changed since its snapshot, if it has failed for that. */
  conflict: ConflictedKey | undefined = undefined
  /** Where its commit record ends, once it is in the log. */
  commitEnd = 0
  /** Whether that record alone does not make the commit final, because other sites must have it too. */
  awaitsGroup = false
  /** Where its prepare record ends, if other sites must have that too. */
  sharedPrepareEnd = 0

  constructor(slot: number, id: number, age: number, epoch: number, parent: Txn | undefined, settings: TxnSettings) {
    this.slot = slot
    this.id = id
    this.age = age
    this.epoch = epoch
    this.parent = parent
    this.root = parent?.root ?? this
    this.settings = settings
    this.noWait = settings.noWait
    this.lockTimeoutMs = settings.lockTimeoutMs
    this.deadlineMs = settings.deadlineMs
    this.history = parent?.history ?? new LockingHistory()
    this.changes = parent && new ChainRuns()
  }

  get wayOut(): string | undefined {
    return this.settings.wayOut
  }

  /** Whether the tree has an unresolved transaction that is not this one or its ancestor. */
  get hasSiblings(): boolean {
    return this.parent !== undefined && (this.parent.children!.size > 1 || this.parent.hasSiblings)
  }

  /** Of a root. Its commit then waits for no disk: if the removals are lost, those records expire again. */
  get hasOnlyExpired(): boolean {
    return this.hasExpired && this.revision === 0 && !this.isPrepared
  }

  get durability(): Durability {
    return this.hasOnlyExpired ? 'none' : this.settings.durability
  }

  get locksReads(): boolean {
    return this.settings.isolation === 'serializable' && !this.isReplica
  }

  /**
   * Whether a change of this transaction tree belongs to an unresolved transaction that is not this one or its
   * ancestor.
   */
  isSiblingsChange(lsn: number): boolean {
    for (const sibling of this.parent?.children ?? []) if (sibling !== this && sibling.made(lsn)) return true
    return this.parent?.isSiblingsChange(lsn) ?? false
  }

  private made(lsn: number): boolean {
    return this.changes!.includes(lsn) || [...(this.children ?? [])].some((child) => child.made(lsn))
  }
}
