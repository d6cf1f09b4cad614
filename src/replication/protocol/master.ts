import type { LocalSite } from './local-site.js'
import { withTerm } from './history.js'
import { MemberChanges } from './member-changes.js'
import { CHUNK_BYTES, EID_BROADCAST, type Message, NOWHERE, WINDOW_CHUNKS } from './messages.js'
import type { Peers } from './peers.js'

/** Under load the next records carry the acknowledged position; this is how long it waits for them. */
const NOTICE_DELAY_MS = 4

/**
 * A client that is silent for so long no longer holds back the removal of tombstones. Its snapshots may then expire.
 */
const READER_PATIENCE_MS = 10_000

interface Client {
  durable: number
  needs: number
  oldestVisible: number
  heardMs: number
}

/** One generation's master: it ships the log, and decides from the clients' acks which commits are final. */
export class Master {
  readonly token: number
  /** Where this generation's log starts. */
  readonly start: number
  readonly changes: MemberChanges
  acknowledged = 0
  /** Whoever holds the log up to here has every commit that has been shipped, and a record of this generation. */
  commitsEnd: number
  isStopped = false
  private readonly local: LocalSite
  private readonly peers: Peers
  private readonly elected: boolean
  private readonly sinceMs: number
  private readonly clients = new Map<number, Client>()
  private shipped: number
  /** The acknowledged position as it was last broadcast. */
  private told = 0
  private heartbeatAtMs = 0
  private pauseMs = 0

  /** The site's vote, already saved, becomes the generation's token. */
  constructor(local: LocalSite, peers: Peers, elected: boolean) {
    const { list, storage, state } = local
    this.local = local
    this.peers = peers
    this.elected = elected
    this.token = state.vote
    this.start = this.shipped = storage.logEnd()
    this.commitsEnd = this.start + 1
    this.changes = new MemberChanges(local, this, peers)
    local.save({
      history: withTerm(state.history, { generation: state.generation, token: this.token, start: this.start }),
      ...(list && { list: { ...list, generation: state.generation } }),
    })
    storage.promote(state.generation)
    this.sinceMs = local.host.nowMs()
    this.retain()
    this.announce(EID_BROADCAST)
    this.ship()
  }

  get deadlineMs(): number {
    return this.hasShippedAll || this.local.host.isCongested() ? this.heartbeatAtMs : 0
  }

  get hasShippedAll(): boolean {
    return this.shipped >= this.local.storage.logEnd()
  }

  /** How far the log is on the disk of the slowest client that has said so, or 0. */
  get slowest(): number {
    let slowest = 0
    for (const { durable } of this.clients.values()) if (durable > 0) slowest = Math.min(slowest || durable, durable)
    return slowest
  }

  /**
   * Never true for a master that was started by hand, or that waits for no majority. Its application decides when it
   * steps down.
   */
  get isIsolated(): boolean {
    const { settings, timing, host, majority } = this.local
    if (!settings.managed && !(this.elected && (settings.acks === 'quorum' || settings.acks === 'all'))) return false
    const sinceMs = host.nowMs() - timing.isolationMs
    if (this.sinceMs > sinceMs) return false
    let heard = 1
    for (const [id, client] of this.clients) if (client.heardMs > sinceMs && this.local.isVoter(id)) heard++
    return heard < majority
  }

  /** Whether every client that still answers has the whole log, and has been told what is acknowledged. */
  get isDelivered(): boolean {
    const { storage, host, timing } = this.local
    const sinceMs = host.nowMs() - 3 * timing.heartbeatMs
    const lags = (client: Client): boolean => client.heardMs > sinceMs && client.durable < storage.logEnd()
    return this.told === this.acknowledged && ![...this.clients.values()].some(lags)
  }

  durableAt(id: number): number | undefined {
    return this.clients.get(id)?.durable
  }

  heardMs(id: number): number {
    return this.clients.get(id)?.heardMs ?? -Infinity
  }

  isAnswering(id: number): boolean {
    const { host, timing } = this.local
    return host.nowMs() < this.heardMs(id) + timing.isolationMs && this.peers.isConnected(id)
  }

  /** Whether it answers, and is fetching log or a copy. */
  isCatchingUp(id: number): boolean {
    return this.isAnswering(id) && this.clients.get(id)!.needs !== NOWHERE
  }

  heldByMajority(): number {
    return this.heldBy(this.local.majority, true)
  }

  stop(): void {
    this.isStopped = true
    Object.assign(this.local.claims, { isServing: false, isSettled: false })
    this.changes.stop()
  }

  announce(to: number, answers = 0): void {
    const { history } = this.local.state
    this.local.send(to, { type: 'announce', answers, end: this.shipped, acknowledged: this.acknowledged, history })
  }

  /** Sends new records without waiting for the local disk, which only counts as one holder among the others. */
  ship(): void {
    const { storage, host, settings } = this.local
    for (let sent = 0; sent < WINDOW_CHUNKS && this.shipped < storage.logEnd() && !host.isCongested(); sent++) {
      const position = this.shipped
      const { bytes, permanent } = storage.read(position, CHUNK_BYTES)
      this.shipped = position + bytes.length
      this.commitsEnd = Math.max(this.commitsEnd, permanent + 1)
      if (settings.acks === 'none') this.advance(this.shipped)
      const acknowledged = (this.told = this.acknowledged)
      this.local.send(EID_BROADCAST, { type: 'log', token: this.token, position, permanent, acknowledged, bytes })
      if (permanent > 0 && (settings.acks === 'quorum' || settings.acks === 'all')) storage.requestSync()
      this.pauseMs = 0
      this.scheduleHeartbeat()
    }
  }

  receiveAck(from: number, { token, durable, needs, oldestVisible }: Message<'ack'>): void {
    if (token !== this.token) return
    const before = this.clients.get(from)?.durable ?? 0
    this.clients.set(from, {
      durable: Math.max(before, durable),
      needs,
      oldestVisible,
      heardMs: this.local.host.nowMs(),
    })
  }

  forget(id: number): void {
    this.clients.delete(id)
  }

  /** Counts again how many sites have each part of the log. */
  endBatch(): void {
    const held = Math.min(this.heldByEnough(), this.local.storage.logEnd())
    // As in Raft, records of older generations are committed only by committing one of this generation. A majority
    // alone does not make them safe.
    if (held > this.start && this.advance(held)) {
      this.heartbeatAtMs = Math.min(this.heartbeatAtMs, this.local.host.nowMs() + NOTICE_DELAY_MS)
    }
    this.changes.advance()
    this.retain()
  }

  tick(): void {
    this.ship()
    if (this.local.host.nowMs() >= this.heartbeatAtMs) this.sendHeartbeat()
  }

  /** For when a client is waiting to read a commit, so that it is not worth waiting for more records. */
  tellAcknowledged(): void {
    if (this.told < this.acknowledged) this.sendHeartbeat()
  }

  private sendHeartbeat(): void {
    this.local.send(EID_BROADCAST, {
      type: 'heartbeat',
      token: this.token,
      end: this.shipped,
      acknowledged: (this.told = this.acknowledged),
      needed: this.needed(),
    })
    this.scheduleHeartbeat()
  }

  /** The first heartbeat follows the last records closely, since it is how their loss is noticed. */
  private scheduleHeartbeat(): void {
    const { host, timing } = this.local
    this.pauseMs = Math.min(timing.heartbeatMs, Math.max(host.requestWait().minMs, NOTICE_DELAY_MS, this.pauseMs * 2))
    this.heartbeatAtMs = host.nowMs() + this.pauseMs
  }

  private advance(position: number): boolean {
    if (position <= this.acknowledged) return false
    this.acknowledged = position
    this.local.storage.acknowledge(position)
    return true
  }

  private heldByEnough(): number {
    const { acks } = this.local.settings
    if (acks === 'none') return this.shipped
    if (acks === 'one') return this.heldBy(1, false)
    return acks === 'all' ? this.heldBy(this.local.voterCount, true) : this.heldByMajority()
  }

  /** How far the log is on the disks of so many voters. */
  private heldBy(count: number, countsOwn: boolean): number {
    const holders = countsOwn ? [this.local.storage.durableEnd()] : []
    for (const [id, { durable }] of this.clients) if (this.local.isVoter(id)) holders.push(durable)
    return holders.sort((a, b) => b - a)[count - 1] ?? 0
  }

  /** A site that has not been heard from may need anything. */
  private needed(): number {
    if (this.clients.size < this.local.memberCount - 1) return 0
    let needed = NOWHERE
    for (const client of this.clients.values()) needed = Math.min(needed, client.needs)
    return needed
  }

  private retain(): void {
    const { storage, host, timing } = this.local
    const nowMs = host.nowMs()
    const expectsMore = this.clients.size < this.local.memberCount - 1 && nowMs < this.sinceMs + timing.silenceMs
    let oldestVisible = expectsMore ? 0 : NOWHERE
    for (const client of this.clients.values()) {
      if (nowMs < client.heardMs + READER_PATIENCE_MS) oldestVisible = Math.min(oldestVisible, client.oldestVisible)
    }
    storage.spareVersions(oldestVisible)
    storage.retain(this.needed())
    storage.holdUnshipped(this.shipped)
  }
}
