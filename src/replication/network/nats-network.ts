import type * as Nats from '@nats-io/transport-node'
import { ClowderError, codeOf, messageOf } from '../../common/errors.js'
import { sleep } from '../../runtime/clock.js'
import { EID_BROADCAST } from '../protocol/messages.js'
import type { Packet } from '../protocol/wire.js'
import { Sites } from '../../runtime/memory/pacing.js'
import { deriveKey, groupKey, MAX_BACKLOG_BYTES, type Network, type NetworkListener } from './network.js'
import { SEAL_BYTES, Sealer, Unsealer } from './sealing.js'

export interface NatsOptions {
  envId: number
  secret: string
  /** The rest goes to NATS's `connect`. */
  nats: { servers: string[]; group: string; creds?: string | Uint8Array; nkeySeed?: string | Uint8Array }
}

/** The client has no measure of its backlog, so a round trip is requested after this many bytes. */
const FLUSH_EVERY_BYTES = 1024 * 1024
const DEFAULTS = { reconnectTimeWait: Sites.NatsReconnectMs, pingInterval: 2000, timeout: 5000 }

async function loadNats(): Promise<typeof Nats> {
  try {
    return await import('@nats-io/transport-node')
  } catch (error) {
    if (codeOf(error) !== 'ERR_MODULE_NOT_FOUND') throw error
    throw new ClowderError('ENOENT', 'replication over NATS needs its client. Run: npm install @nats-io/transport-node')
  }
}

/** Core NATS, with no JetStream: the protocol already recovers what is lost. */
export class NatsNetwork implements Network {
  private readonly library: typeof Nats
  private readonly options: NatsOptions
  private readonly listener: NetworkListener
  private readonly sealer: Sealer
  private readonly unsealer: Unsealer
  private connection: Nats.NatsConnection | undefined = undefined
  private isUp = false
  private isClosed = false
  private backlogBytes = 0
  private unflushedBytes = 0

  /** DB_REP_UNAVAIL if no server accepts the first connection. Later ones are retried without end. */
  static async open(options: NatsOptions, listener: NetworkListener): Promise<NatsNetwork> {
    const network = new NatsNetwork(await loadNats(), options, listener)
    try {
      await network.connect()
    } catch (error) {
      const detail = `cannot connect to NATS (${messageOf(error)}). Check nats.servers and the credentials.`
      throw new ClowderError('DB_REP_UNAVAIL', detail)
    }
    void network.stayConnected()
    return network
  }

  private constructor(library: typeof Nats, options: NatsOptions, listener: NetworkListener) {
    const { envId, secret, nats } = options
    const key = deriveKey(groupKey(secret), `nats ${nats.group}`)
    this.library = library
    this.options = options
    this.listener = listener
    this.sealer = new Sealer(envId, key)
    this.unsealer = new Unsealer(envId, key)
  }

  send(to: number, packet: Packet, isBounded = false): void {
    const connection = this.connection
    const limit = connection?.info?.max_payload
    if (!connection || !limit || !this.isUp || connection.isClosed()) return
    if (!isBounded && this.backlogBytes >= MAX_BACKLOG_BYTES) return
    if (limit <= SEAL_BYTES) return this.listener.warn(`the NATS server's max_payload of ${limit} bytes is too small.`)
    const subject = this.subject(to)
    for (const part of this.sealer.seal(to, packet, limit)) {
      connection.publish(subject, part)
      this.backlogBytes += part.length
      this.unflushedBytes += part.length
    }
    if (this.unflushedBytes < FLUSH_EVERY_BYTES) return
    const bytes = this.unflushedBytes
    const release = (): void => void (this.backlogBytes -= bytes)
    this.unflushedBytes = 0
    connection.flush().then(release, release)
  }

  /** A site's subject follows from its id. */
  setSites(): void {}

  answerAt(): void {}

  async close(): Promise<void> {
    this.isClosed = true
    this.isUp = false
    await this.connection?.close()
  }

  private subject(id: number): string {
    return `clowderdb.${this.options.nats.group}.${id === EID_BROADCAST ? 'all' : id}`
  }

  private async connect(): Promise<void> {
    const { connect, credsAuthenticator, nkeyAuthenticator } = this.library
    const { group, creds, nkeySeed, ...passed } = this.options.nats
    const authenticator = creds
      ? credsAuthenticator(Buffer.from(creds))
      : nkeySeed && nkeyAuthenticator(Buffer.from(nkeySeed))
    const connection = await connect({
      ...DEFAULTS,
      name: `clowderdb ${group} ${this.options.envId}`,
      ...passed,
      ...(authenticator ? { authenticator } : {}),
      noEcho: true,
      maxReconnectAttempts: -1,
    })
    if (this.isClosed) return connection.close()
    for (const id of [this.options.envId, EID_BROADCAST]) this.subscribe(connection, this.subject(id))
    this.connection = connection
    this.isUp = true
    void this.watch(connection)
  }

  /** The client drops a subscription that the server refuses, although the operator may allow it later. */
  private subscribe(connection: Nats.NatsConnection, subject: string): void {
    let isRefused = false
    const tryAgain = async (): Promise<void> => {
      await sleep(Sites.NatsResubscribeMs, { ref: false })
      if (!this.isClosed && !connection.isClosed()) this.subscribe(connection, subject)
    }
    connection.subscribe(subject, {
      callback: (error, message) => {
        if (!error) return this.deliver(message)
        this.listener.warn(`NATS reports: ${messageOf(error)}`)
        if (isRefused) return
        isRefused = true
        void tryAgain()
      },
    })
  }

  private async watch(connection: Nats.NatsConnection): Promise<void> {
    for await (const status of connection.status()) {
      if (status.type === 'error') this.listener.warn(`NATS reports: ${messageOf(status.error)}`)
      if (status.type === 'disconnect') this.isUp = false
      if (status.type === 'reconnect' && !this.isClosed) {
        this.isUp = true
        this.listener.connected(EID_BROADCAST)
      }
    }
  }

  /** The client gives up after some failures, such as a repeated refusal of its credentials. */
  private async stayConnected(): Promise<void> {
    while (!this.isClosed) {
      await this.connection?.closed()
      await sleep(4 * Sites.NatsReconnectMs, { ref: !this.isClosed })
      if (this.isClosed) return
      await this.connect().catch((error) => this.listener.warn(`cannot connect to NATS: ${messageOf(error)}`))
    }
  }

  private deliver(message: Nats.Msg): void {
    const { buffer, byteOffset, length } = message.data
    const opened = this.unsealer.open(Buffer.from(buffer, byteOffset, length))
    if (opened === 'unauthenticated') {
      const problem = `messages in the NATS group "${this.options.nats.group}" do not come from its sites`
      this.listener.warn(`${problem}. Give every site the same secret, and an id of its own.`)
    } else if (opened && !this.isClosed) this.listener.receive(opened.from, opened.packet)
  }
}
