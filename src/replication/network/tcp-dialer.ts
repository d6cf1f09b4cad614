import { connect, type TLSSocket } from 'node:tls'
import { codeOf } from '../../common/errors.js'
import { clearTimeout, setTimeout, type Timer } from '../../runtime/clock.js'
import { Sites } from '../../runtime/memory/pacing.js'
import { deriveKey, MAX_BACKLOG_BYTES, type NetworkListener } from './network.js'

export interface Address {
  host: string
  port: number
}

/** The one suite has forward secrecy and no certificates, so only the key can authenticate either end. */
export const TLS_OPTIONS = {
  ciphers: 'ECDHE-PSK-CHACHA20-POLY1305',
  minVersion: 'TLSv1.2',
  maxVersion: 'TLSv1.2',
} as const

/** A connection that misses several pulses is dead, whatever TCP thinks. */
export const DEAD_AFTER_MS = 5000

/** It names both ends and goes into the key, so a site that answers at another's address is refused. */
export const identityOf = (from: number, to: number): string => `${from}>${to}`

/** The site that dials, if the identity is that of a connection from another site to this one. */
export function callerOf(identity: string, self: number): number | undefined {
  const id = Number(identity.split('>')[0])
  return Number.isSafeInteger(id) && id >= 0 && id !== self && identity === identityOf(id, self) ? id : undefined
}

/** Keeps up the connection on which this site sends to one other. */
export class TcpDialer {
  readonly address: Address
  private readonly id: number
  private readonly credentials: { identity: string; psk: Buffer }
  private readonly listener: NetworkListener
  private socket: TLSSocket | undefined = undefined
  private isUp = false
  private timer: Timer | undefined = undefined
  private redialMs: number = Sites.FirstRedialMs

  constructor(self: number, id: number, address: Address, key: Buffer, listener: NetworkListener) {
    const identity = identityOf(self, id)
    this.id = id
    this.address = address
    this.credentials = { identity, psk: deriveKey(key, identity) }
    this.listener = listener
    this.dial()
  }

  get backlogBytes(): number {
    return this.socket?.writableLength ?? 0
  }

  send(frame: Buffer, isBounded = false): void {
    if (this.isUp && (isBounded || this.backlogBytes < MAX_BACKLOG_BYTES)) this.socket!.write(frame)
  }

  /** Connects now, unless a connection is up or under way. */
  dial(): void {
    if (this.socket) return
    const socket = connect({
      ...this.address,
      ...TLS_OPTIONS,
      pskCallback: () => this.credentials,
      checkServerIdentity: () => undefined,
    })
    this.socket = socket
    this.after(DEAD_AFTER_MS, () => socket.destroy())
    socket.setNoDelay(true)
    socket.on('data', () => this.timer?.refresh())
    socket.on('error', (error: Error) => this.explain(error))
    socket.on('secureConnect', () => {
      this.isUp = true
      this.redialMs = Sites.FirstRedialMs
      this.listener.connected(this.id)
    })
    socket.on('close', () => {
      if (this.socket !== socket) return
      this.socket = undefined
      this.isUp = false
      this.after(this.redialMs, () => this.dial())
      this.redialMs = Math.min(Sites.LongestRedialMs, this.redialMs * 2)
    })
  }

  close(): void {
    clearTimeout(this.timer)
    this.socket?.destroy()
    this.socket = this.timer = undefined
    this.isUp = false
  }

  private after(delayMs: number, action: () => void): void {
    clearTimeout(this.timer)
    this.timer = setTimeout(action, delayMs)
  }

  private explain(error: Error): void {
    if (this.isUp || !codeOf(error)?.startsWith('ERR_SSL_')) return
    const { host, port } = this.address
    this.listener.warn(
      `site ${this.id} at ${host}:${port} refuses this site. Give every site the same secret and the same list of sites.`,
    )
  }
}
