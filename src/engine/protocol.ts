import type { MessagePort } from 'node:worker_threads'
import type { Descriptor, IndexDescriptor } from '../storage/records/descriptor.js'
import type { ErrorData } from '../common/errors.js'
import type { ThreadPlan } from '../runtime/threads/spawn.js'
import type { Owner } from '../runtime/ownership/index.js'
import type { RawRecording } from '../observe/recorder/recording-control.js'
import type { DatabaseOptions, DeadlockPolicy, IndexDefinition } from '../api/types/index.js'
import type { Checkpoint } from './control-file.js'
import type { Membership } from './engine.js'
import type { Hold } from './holds.js'
import type { Settings } from './settings.js'
import type { SupervisorAddress } from './supervisor-lease.js'

// The messages between threads. Calls that must be cheap, or that a blocked thread makes, ring a `Bell` instead.

export interface BufferService {
  /** Repairs the pages that the last run tore. */
  repair(): Promise<void>
  /** Reads pages for a redo, as far as the cache has room. `names` has a file id and a page number for each. */
  preload(names: number[]): Promise<void>
  /** Notes which pages are dirty now. No mark is lower than the one before it. */
  markDirtyPages(mark: number): Promise<void>
  /** Makes durable every page that was dirty at the mark, except in `skipped` files. ENOSPC stops nothing. */
  flush(mark: number, skipped?: number[]): Promise<void>
  /** Deletes the files of removed databases, and drops their pages. */
  removeFiles(fileIds: number[]): Promise<void>
  /** After a checkpoint: cuts a file to its page count, unless that is changing or has fallen since `redoFrom`. */
  cutFile(fileId: number, redoFrom: number): Promise<boolean>
}

export interface LockService {
  detect(policy?: DeadlockPolicy): Promise<number>
  /** Frees all that a thread has left, and has its transactions rolled back. */
  forgetThread(slot: number): Promise<void>
  startProfile(withStacks: boolean): Promise<void>
  stopProfile(): Promise<RawRecording>
}

export interface CommitService {
  /** Covers the record that starts at `lsn`. */
  makeLogDurable(lsn: number): Promise<void>
}

/** The transaction actor's calls that have blocking twins. Each may be repeated, and its result is plain JSON. */
export type BlockingCall = 'listIndexes' | 'createIndex' | 'dropIndex'

export interface TransactionService {
  recover(): Promise<void>
  rollBackThread(slot: number): Promise<void>
  checkpoint(): Promise<void>
  verify(): Promise<string[]>
  /** For the thread in `slot`. Until the release, the files keep all that a recovery from the checkpoint needs. */
  holdForCopy(slot: number): Promise<{ hold: Hold; checkpoint: Checkpoint }>
  /** Until the release, other threads may verify files, each file on one thread. */
  holdForVerify(slot: number): Promise<Hold>
  release(hold: Hold): void
  /** Resolves when `logArchive` has all that is final by now, or that has failed and been reported. */
  archiveLog(): Promise<void>
  /** Creates it only if `options` are given. */
  openDatabase(
    name: string,
    options: DatabaseOptions | undefined,
    lockTimeoutMs: number,
  ): Promise<Descriptor | undefined>
  /** Does nothing if that database is gone, even if another has its name, so a restart may ask it again. */
  removeDatabase(database: Descriptor, lockTimeoutMs: number): Promise<void>
  /** Does nothing if that database has the new name already, so a restart may ask it again. */
  renameDatabase(database: Descriptor, name: string, lockTimeoutMs: number): Promise<void>
  listDatabases(): Promise<string[]>
  listIndexes(database: Descriptor): Promise<IndexDescriptor[]>
  /** These two do nothing if it has been done already, so a restart may ask them again. */
  createIndex(database: Descriptor, name: string, definition: IndexDefinition, lockTimeoutMs: number): Promise<void>
  dropIndex(database: Descriptor, index: IndexDescriptor, lockTimeoutMs: number): Promise<void>
  /** Makes a call for the blocked thread in `slot`, which gets a `SharedAnswer` in that memory. */
  answerBlocked(memory: SharedArrayBuffer, slot: number, method: BlockingCall, args: unknown[]): Promise<void>
  /**
   * Makes this site the master of its replication group. It admits writers at once, or as soon as the group lets it.
   */
  promote(): Promise<void>
  /** On a client, after the catalog has changed. False if it takes a restart. */
  followCatalog(): Promise<boolean>
  /** Leaves the files so that the next open has nothing to recover. */
  shutDown(): Promise<void>
}

export interface Services {
  buffer: BufferService
  commit: CommitService
  lock: LockService
  transaction: TransactionService
}
export type ActorName = keyof Services

export interface Attachment extends Membership {
  ownerAddress: string
  /** Given if the supervisor may die before the member does, which then needs a standby. */
  ticket: number | undefined
}

/** What the supervisor offers each thread that has joined. */
export interface MemberService {
  attach(nodeThreadId: number): Promise<Attachment>
  /** Connects to the member's standby, which from then on notices the supervisor's death. */
  watchStandby(): Promise<void>
  /** If this is the last member, the environment has shut down when it returns. */
  detach(): Promise<void>
  /** If this is the last member but for guests, it returns when no tool is connected, and no more are let in. */
  outlastTools(): Promise<void>
  /** Passes a call on to an actor, and again if a restart cuts it off. */
  ask(actor: ActorName, method: string, args: unknown[]): Promise<unknown>
  /** Passes a call on to the replication actor, which the first call starts. */
  replicate(method: string, args: unknown[]): Promise<unknown>
}

/**
 * The first line that a thread writes to the owner's socket. The supervisor answers once it listens on that channel.
 */
export interface Hello {
  join: string
  /** A thread that works for a tool, and so must not keep the environment open. */
  isGuest: boolean
}

export interface SupervisorStart {
  address: SupervisorAddress
  /** The transaction actor's thread, unless the supervisor's may only ever stand by. */
  firstActor: ThreadPlan | undefined
}

/** To start an environment, or to stand by for a member of one. */
export type SupervisorJob = { supervise: Settings } | { standBy: Attachment }

export interface SupervisorRequest {
  /** The channel for its reports. */
  replyTo: string
  /** Without one, the standby that reports there is to retire. */
  job: SupervisorJob | undefined
}

/** What a standby tells its member: that it is ready, where a new supervisor listens, or that it has stopped. */
export type StandbyReport = { standing: true } | { channel: string } | { retired: true }

/**
 * The start of an environment gets one report: that it runs, or who owns the directory. Any job may end in an error.
 */
export type SupervisorReport = { started: true } | { owner: Owner } | StandbyReport | { error: ErrorData }

/** To an actor's thread: start this actor or, without `start`, stop it. */
export interface ActorOrder {
  id: number
  start?: ActorStart
}

/** From an actor's thread: the actor has stopped, and why if it was not told to. */
export interface ActorEnd {
  id: number
  crash: string | undefined
}

/** What an actor starts from. `serves` are the ports on which it is called, `calls` those it calls on. */
export interface ActorStart extends Membership {
  actor: ActorName
  serves: MessagePort[]
  calls: Partial<Record<ActorName, MessagePort>>
}
