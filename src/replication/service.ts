// The messages between callers and the replication actor.
import type { Settings } from '../engine/settings.js'
import type { JoinOptions, OutgoingMessage, ProcessResult, StartOptions } from '../api/types/index.js'

/** Where the application's `send` listens. */
export interface TransportAddress {
  envId: number
  /** The slot of its thread, or 0 if that has gone. */
  slot: number
  /** The name of a BroadcastChannel, which carries `Delivery` one way and `Receipt` the other. */
  channel: string
}

export interface Delivery {
  id: number
  message: OutgoingMessage
}

export interface Receipt {
  id: number
  hasFailed: boolean
}

export interface ReplicationService {
  setTransport(address: TransportAddress): Promise<void>
  /** The handle that set this transport has closed, or its thread has ended. */
  dropTransport(channel: string): Promise<void>
  start(options: StartOptions): Promise<void>
  elect(sites: number, timeoutMs: number): Promise<number>
  processMessage(control: Uint8Array, rec: Uint8Array, from: number): Promise<ProcessResult>
  join(options: JoinOptions): Promise<void>
  addSite(envId: number, address: string | undefined): Promise<void>
  removeSite(envId: number): Promise<void>
  handOver(envId: number | undefined): Promise<void>
  /** The token of a socket whose connections lead to the master. Undefined unless this site forwards its writes. */
  forwardingAddress(): Promise<string | undefined>
  leave(): Promise<void>
  /** Sends the other sites what they lack, and hands over, if that is quick. After that it no longer uses the engine. */
  shutDown(): Promise<void>
}

export type Notice =
  | { event: 'master' | 'client' | 'startupDone' }
  | { event: 'newMaster'; envId: number }
  | { event: 'warning'; problem: string }

/** The BroadcastChannel on which every thread can hear the actor's notices. */
export const noticeChannelOf = ({ instance, home }: Settings): string => `clowderdb-replication ${instance} ${home}`
