import { createHmac, scryptSync } from 'node:crypto'
import type { Packet } from '../protocol/wire.js'

/** The manager's way to the other sites. It may lose any message, which is how it keeps its memory bounded. */
export interface Network {
  /** `to` is a site or EID_BROADCAST. A packet whose sender keeps its own backlog bounded is not dropped for one. */
  send(to: number, packet: Packet, isBounded?: boolean): void
  /** The "host:port" of each member, where the network has addresses. */
  setSites(addresses: ReadonlyMap<number, string>): void
  /** Lets `send` reach a site that is no member, for as long as that site stays connected. */
  answerAt(id: number, address: string): void
  close(): Promise<void>
}

export interface NetworkListener {
  /** A packet from a site that has proved to know the secret. It need not be a member. */
  receive(from: number, packet: Packet): void
  /** Messages can now reach this site, or, for EID_BROADCAST, all of them. */
  connected(id: number): void
  disconnected(id: number): void
  /** Something that retrying will not repair, for the operator. */
  warn(problem: string): void
}

/** Bytes that may wait to be sent on one connection. More are dropped, and asked for again at the receiver's pace. */
export const MAX_BACKLOG_BYTES = 8 * 1024 * 1024

const KEY_BYTES = 32

/** Slow on purpose: an attacker who has recorded an exchange can try guesses of the secret offline. */
export const groupKey = (secret: string): Buffer => scryptSync(secret, 'clowderdb replication 1', KEY_BYTES)

export const deriveKey = (key: Buffer, purpose: string | Uint8Array): Buffer =>
  createHmac('sha256', key).update(purpose).digest()
