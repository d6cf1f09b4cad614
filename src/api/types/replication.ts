import type { EventEmitter } from 'node:events'
import type { Position } from './changes.js'
import type { Lsn } from './stats.js'

/** A message for the application to deliver: the receiver passes `control` and `rec` to `processMessage`. */
export interface OutgoingMessage {
  control: Uint8Array
  rec: Uint8Array
  lsn: Lsn | undefined
  /** The site to send it to. EID_BROADCAST means all the others. */
  envId: number
  flags: { permanent: boolean; noBuffer: boolean; anywhere: boolean; rerequest: boolean }
}

export type ProcessResult =
  | { status: 'OK' | 'DB_REP_IGNORE' | 'DB_REP_DUPMASTER' | 'DB_REP_HOLDELECTION' | 'DB_REP_STARTUPDONE' }
  | { status: 'DB_REP_ISPERM' | 'DB_REP_NOTPERM'; lsn: Lsn }
  | { status: 'DB_REP_NEWMASTER'; envId: number }
  | { status: 'DB_REP_NEWSITE'; envId: number; cdata: Uint8Array }
  /**
   * Only without `autoInit`: the log that this site lacks is gone (OUTDATED), or its own has diverged (JOIN_FAILURE).
   */
  | { status: 'DB_REP_OUTDATED' | 'DB_REP_JOIN_FAILURE' }

export interface SiteOptions {
  /** The site's weight in elections; 100 unless set. With 0 it cannot win. */
  priority?: number | undefined
  /** Set to false to stop a site that cannot catch up by log from copying the master's databases. */
  autoInit?: boolean | undefined
  /** Which other sites a commit waits for. Unless set, 'quorum' under `join` and 'none' under `start`. */
  acks?: 'none' | 'one' | 'quorum' | 'all' | undefined
  /** The longest that it waits for them. */
  ackTimeoutMs?: number | undefined
}

export interface StartOptions extends SiteOptions {
  role: 'master' | 'client'
  /** Handed to the other sites in DB_REP_NEWSITE. */
  cdata?: Uint8Array | undefined
  /** The number of sites in the group. The `acks` 'quorum' and 'all' require it. */
  sites?: number | undefined
}

export interface ElectOptions {
  /** The number of sites in the group. */
  sites: number
  timeoutMs?: number | undefined
}

export type JoinOptions = SiteOptions & {
  envId: number
  secret: string
  /** A client runs its writes and transactions on the master, and then reads them locally. */
  forwardWrites?: boolean | undefined
} & (
    | {
        /** The "host:port" of each site under its id, including this site. */
        sites: Record<number, string>
      }
    | {
        /** The id of each site, including this one. */
        sites: number[]
        /** All but `group` goes to NATS's `connect`, with `creds` or `nkeySeed` in place of an `authenticator`. */
        nats: { servers: string[]; group: string; [option: string]: any }
      }
  )

export interface SiteStat {
  envId: number
  /** There is none over NATS. */
  address?: string | undefined
  /** A site is 'joining' from `addSite` until it has caught up and got its vote. */
  role: 'master' | 'client' | 'joining'
  /** Whether this site has heard from it in the last three seconds. */
  isConnected: boolean
  /** How much of the master's log it lacks. The master knows that of every site that answers, a client only of itself. */
  lagBytes?: number | undefined
}

export interface WaitOptions {
  signal?: AbortSignal | undefined
}

/**
 * Use `join`, or carry the messages yourself with `setTransport`, `start`, `elect` and `processMessage`, from any
 * thread.
 */
export interface Replication extends EventEmitter {
  /**
   * Names this site and sets, or replaces, the function that sends its messages.
   *
   * `send` is called on this thread's event loop, so a blocking commit here fails beforehand with DB_SELF_DEADLOCK.
   * A commit awaits the `send` of its permanent message. That send has failed if it throws or rejects, if it outlasts
   * `ackTimeoutMs`, or if this thread dies.
   */
  setTransport(envId: number, send: (message: OutgoingMessage) => void | Promise<void>): Promise<void>
  /** Takes up a role in the group. */
  start(options: StartOptions): Promise<void>
  /** Returns the id of the winner, which must then `start` as master. Too few votes in time is DB_REP_UNAVAIL. */
  elect(options: ElectOptions): Promise<number>
  /**
   * Takes in a message from site `envId`. Answer HOLDELECTION with `elect`, and DUPMASTER with `start` as client and
   * `elect`.
   */
  processMessage(control: Uint8Array, rec: Uint8Array, envId: number): Promise<ProcessResult>

  /** A client repeats its request for missing log after min (40,000), then twice as long, up to max (1,280,000). */
  setRequest(minMicroseconds: number, maxMicroseconds: number): void
  getRequest(): { minMicroseconds: number; maxMicroseconds: number }

  /**
   * Leaves connections, messages and elections to the library. The process then runs until `close`, and the calls
   * for carrying messages by hand are EINVAL.
   */
  join(options: JoinOptions): Promise<void>

  /** Resolves once this site is master, or has caught up with one. */
  ready(options?: WaitOptions): Promise<void>
  /** Resolves once this site's reads see every commit up to a position, such as `env.position()` gave on the master. */
  waitFor(position: Position, options?: WaitOptions): Promise<void>
  /** The members of the group that this site has joined, in the order of their ids. */
  sites(): SiteStat[]
  /** On the master. The site gets its vote once it has caught up, and then this resolves. Over NATS it has no address. */
  addSite(envId: number, address?: string): Promise<void>
  /** On the master. To remove itself, it hands over first. */
  removeSite(envId: number): Promise<void>
  /** On the master: makes that site, or the best placed, master. No commit's outcome is left unknown. */
  handOver(envId?: number): Promise<void>

  on(event: 'master' | 'client' | 'startupDone', listener: () => void): this
  on(event: 'newMaster', listener: (envId: number) => void): this
  once(event: 'master' | 'client' | 'startupDone', listener: () => void): this
  once(event: 'newMaster', listener: (envId: number) => void): this
  off(event: string, listener: (...args: any[]) => void): this

  /** Makes this a stand-alone environment again. Until then a member, even reopened, takes writes only as master. */
  leave(): Promise<void>
}
