import { setTimeout as sleep } from 'node:timers/promises'
import { ClowderError, codeOf, invalid, messageOf } from '../../src/common/errors.js'
import { Serial } from '../../src/common/serial.js'
import type { Engine } from '../../src/engine/engine.js'
import type { TransactionService } from '../../src/engine/protocol.js'
import type { Caller } from '../../src/engine/rpc.js'
import { SITE_FILE } from '../../src/engine/site-files.js'
import { Bell, Counter } from '../../src/runtime/memory/control-layout.js'
import { Sites } from '../../src/runtime/memory/pacing.js'
import { AppTransport } from './app-transport.js'
import { EngineStorage } from './engine-storage.js'
import { Forwarding } from './forwarding.js'
import { idsOf, warningOfMembers, warningOfReport } from './member-warnings.js'
import type { Network, NetworkListener } from '../../src/replication/network/network.js'
import { openNetwork } from '../../src/replication/network/open-network.js'
import { isTunnelPacket } from '../../src/replication/network/tunnels.js'
import { DEFAULT_ACK_TIMEOUT_MS } from '../../src/replication/options.js'
import type { Administration } from '../../src/replication/protocol/administration.js'
import type { Done, Report, Settings } from '../../src/replication/protocol/local-site.js'
import { decodeMessage } from '../../src/replication/protocol/wire.js'
import type { Notice, ReplicationService, TransportAddress } from '../../src/replication/service.js'
import { Statuses } from './statuses.js'
import { EngineStats } from '../../src/observe/stats/engine-stats.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import type { JoinOptions, Lsn, ProcessResult, SiteOptions, StartOptions } from '../../src/api/types/index.js'
import type { Actor } from '../actor.js'
import { RunningSite, type Carrier, type Surroundings } from './replication-site.js'

const DEFAULT_PRIORITY = 100
/** How long a closing master waits for its clients to receive its last records, and then for its successor to stand. */
const HANDOVER_STEPS = 50
const MAX_WARNINGS = 64

function settingsOf(
  options: SiteOptions,
  managed: boolean,
  sites: number,
  cdata: Uint8Array = new Uint8Array(),
): Settings {
  const { priority = DEFAULT_PRIORITY, autoInit = true, acks = managed ? 'quorum' : 'none' } = options
  return { managed, priority, autoInit, acks, sites, cdata }
}

/** Ships and applies the log and holds elections, over its own network or the application's transport. */
export class ReplicationManager implements Actor, ReplicationService {
  private readonly surroundings: Surroundings
  private readonly transport: AppTransport
  private readonly lsnOf: (position: number) => Lsn
  /** Starting, joining and leaving, one at a time. */
  private readonly changes = new Serial()
  private readonly warnings = new Set<string>()
  private statuses: Statuses
  private running: RunningSite | undefined = undefined
  private network: Network | undefined = undefined
  private forwarding: Forwarding | undefined = undefined
  /** Under the manager. */
  private joined: JoinOptions | undefined = undefined
  /** Whether the site has been master, or has caught up with one, since it joined. */
  private hasStarted = false
  /** The id from the last `setTransport`. It outlives that transport's thread. */
  private envId: number | undefined = undefined
  private electors: Array<(winner: number | undefined) => void> = []

  constructor(engine: Engine, transactions: Caller<TransactionService>, notify: (notice: Notice) => void) {
    const stats = new EngineStats(engine)
    const storage = new EngineStorage(engine, transactions, {
      copyIsReady: () => this.running?.step((site) => site.tick()),
      warn: (problem) => this.warn(problem),
    })
    const noteAndNotify = (notice: Notice): void => {
      this.hasStarted ||= notice.event === 'master' || notice.event === 'startupDone'
      if (notice.event === 'master' || notice.event === 'newMaster') this.forwarding?.noteNewMaster()
      notify(notice)
    }
    this.surroundings = { engine, storage, transactions, notify: noteAndNotify }
    this.lsnOf = (position) => stats.lsnOf(position)
    this.statuses = new Statuses(this.lsnOf)
    this.transport = new AppTransport(
      { sendFailed: () => storage.sync(), sendEnded: () => this.running?.stepInBatch((site) => site.ship()) },
      this.lsnOf,
    )
  }

  async answer(bells: number): Promise<void> {
    if (bells & Bell.RequestWaitChanged) this.running?.readRequestWait()
    if (bells & Bell.SurveySites) {
      const durationMs = this.surroundings.engine.group.ackTimeoutMs
      this.running?.step((site) => site.startSurvey(durationMs))
    }
    this.running?.step((site) => site.ship())
  }

  async setTransport(address: TransportAddress): Promise<void> {
    this.checkUnmanaged('setTransport')
    this.envId = address.envId
    this.connect(address.slot === 0 ? undefined : address)
  }

  async dropTransport(channel: string): Promise<void> {
    if (this.transport.address?.channel === channel) this.connect(undefined)
  }

  start(options: StartOptions): Promise<void> {
    return this.changes.run(() => {
      this.checkTransport('start')
      const { role, sites = 0, cdata, ackTimeoutMs = DEFAULT_ACK_TIMEOUT_MS } = options
      const settings = settingsOf(options, false, sites, cdata)
      this.transport.timeoutMs = ackTimeoutMs
      this.statuses.drop('DUPMASTER')
      this.running ??= new RunningSite(this.surroundings, this.appCarrier(), settings)
      return this.running.start(role, settings, ackTimeoutMs)
    })
  }

  async elect(sites: number, timeoutMs: number): Promise<number> {
    this.checkTransport('elect')
    const running = this.running
    if (!running) throw invalid('elect needs a site that has been started. Call start as a client first.')
    this.statuses.drop('HOLDELECTION')
    const winner = await new Promise<number | undefined>((resolve) => {
      this.electors.push(resolve)
      running.step((site) => site.elect(sites, timeoutMs))
    })
    if (winner !== undefined) return winner
    throw new ClowderError('DB_REP_UNAVAIL', `no site won a majority of ${sites} sites' votes within ${timeoutMs} ms`)
  }

  async processMessage(control: Uint8Array, rec: Uint8Array, from: number): Promise<ProcessResult> {
    this.checkTransport('processMessage')
    const message = decodeMessage({ control, rec })
    const running = this.running
    if (!running || from === this.envId) return { status: 'DB_REP_IGNORE' }
    this.surroundings.engine.thread.counters[Counter.ReplicationProcessed]++
    running.step((site) => site.receive(from, message))
    const result = this.statuses.take()
    // The master's answer is a call that can carry the next status.
    const { masterId } = running.site
    if (this.statuses.hasMore && masterId !== undefined) running.step((site) => site.greet(masterId))
    await running.applied()
    return result
  }

  join(options: JoinOptions): Promise<void> {
    return this.changes.run(async () => {
      if (this.running) throw invalid('this site is already in a group. Call leave first.')
      const { engine } = this.surroundings
      const members = idsOf(options)
      const addresses = Array.isArray(options.sites) ? undefined : options.sites
      const settings = { ...settingsOf(options, true, members.length), id: options.envId, members, addresses }
      this.network = await openNetwork(options, this.networkListener())
      this.joined = options
      this.hasStarted = false
      this.envId = undefined
      this.connect(undefined)
      this.running = new RunningSite(this.surroundings, this.networkCarrier(options.envId), settings)
      this.forwarding = new Forwarding(engine.settings.home, this.running.site, this.network)
      engine.group.forwardsWrites = options.forwardWrites === true
      this.followMembers()
      await this.running.start('client', settings, options.ackTimeoutMs ?? DEFAULT_ACK_TIMEOUT_MS)
    })
  }

  async addSite(envId: number, address: string | undefined): Promise<void> {
    await this.administer('addSite', (administration, done) => {
      const isNats = Array.isArray(this.joined!.sites)
      if (isNats && address !== undefined) throw invalid('a site has no address over NATS. Give addSite only its id.')
      if (!isNats && address === undefined) throw invalid(`addSite needs the "host:port" of site ${envId}`)
      administration.addSite(envId, address, done)
    })
  }

  removeSite(envId: number): Promise<void> {
    const { ackTimeoutMs } = this.surroundings.engine.group
    return this.administer('removeSite', (administration, done) => administration.removeSite(envId, ackTimeoutMs, done))
  }

  handOver(envId: number | undefined): Promise<void> {
    const { ackTimeoutMs } = this.surroundings.engine.group
    return this.administer('handOver', (administration, done) => administration.handOverTo(envId, ackTimeoutMs, done))
  }

  async forwardingAddress(): Promise<string | undefined> {
    await this.changes.drained()
    return this.joined?.forwardWrites ? this.forwarding!.address() : undefined
  }

  leave(): Promise<void> {
    return this.changes.run(async () => {
      const { engine, storage } = this.surroundings
      engine.group.forwardsWrites = false
      await this.stop()
      this.statuses = new Statuses(this.lsnOf)
      if (!storage.loadState()) return
      storage.restartAs(Role.None, () => {
        engine.directory.remove(SITE_FILE)
        engine.directory.sync()
        engine.group.status.post({ isMaster: false, masterId: undefined, generation: 0, startupDone: false })
        engine.group.status.postMembers([])
        engine.events.post('role', { role: 'none', generation: 0 })
      })
    })
  }

  async shutDown(): Promise<void> {
    const running = this.running
    this.surroundings.engine.group.noteClosing()
    if (this.joined && running) {
      const { site } = running
      const waitBriefly = async (isDone: () => boolean): Promise<void> => {
        for (let steps = 0; steps < HANDOVER_STEPS; steps++) {
          running.step(() => site.ship())
          if (isDone()) return
          await sleep(Sites.HandoverMs)
        }
      }
      await waitBriefly(() => site.isDelivered)
      running.step(() => site.administration.retire())
      await waitBriefly(() => !site.administration.isRetired || !site.administration.isHandingOver)
    }
    await this.stop()
  }

  close(): void {
    void this.stop()
    this.transport.connect(undefined)
  }

  private async stop(): Promise<void> {
    const { forwarding, network } = this
    this.running?.stop()
    this.running = this.network = this.forwarding = this.joined = undefined
    await forwarding?.close()
    await network?.close()
  }

  private async administer(call: string, request: (administration: Administration, done: Done) => void): Promise<void> {
    const { engine, storage } = this.surroundings
    await this.changes.drained()
    const running = this.running
    if (!running || !this.joined)
      throw invalid(`${call} is for the master of a group, and this site has not called join`)
    if (!running.site.isMaster) throw storage.step(() => engine.group.notMaster())
    await new Promise<void>((resolve, reject) => {
      running.step((site) => request(site.administration, (error) => (error ? reject(error) : resolve())))
    })
    await running.applied()
  }

  private followMembers(): void {
    const { members } = this.running!.site.administration
    this.network!.setSites(new Map(members.flatMap(({ envId, address }) => (address ? [[envId, address]] : []))))
    this.forwarding!.noteMembers()
    this.warn(warningOfMembers(this.joined!, members, !this.hasStarted))
  }

  private connect(address: TransportAddress | undefined): void {
    this.surroundings.engine.group.transportSlot = address?.slot ?? 0
    this.transport.connect(address)
    this.running?.step(() => {})
  }

  private appCarrier(): Carrier {
    const transport = this.transport
    return {
      envId: () => this.envId!,
      isCongested: () => transport.isCongested,
      sentEnd: () => transport.sentEnd,
      deadlineMs: () => transport.deadlineMs,
      send: (to, message, packet, route) => transport.send(to, message, packet, route),
      tick: () => transport.tick(),
      report: (report) => this.tellApplication(report),
    }
  }

  private tellApplication(report: Report): void {
    switch (report.type) {
      case 'electionOver':
        this.statuses.drop('HOLDELECTION')
        for (const resolve of this.electors.splice(0)) resolve(report.winner === 'self' ? this.envId : report.winner)
        return
      case 'electionHeld':
      case 'rerequest':
      case 'membersDiffer':
      case 'membersChanged':
        return
      default:
        this.statuses.add(report)
    }
  }

  /** The network drops what a slow site cannot take, so it is never congested and no commit waits for it. */
  private networkCarrier(envId: number): Carrier {
    return {
      envId: () => envId,
      isCongested: () => false,
      sentEnd: () => Infinity,
      deadlineMs: () => Infinity,
      send: (to, _message, packet) => this.network?.send(to, packet),
      tick() {},
      report: (report) =>
        report.type === 'membersChanged' ? this.followMembers() : this.warn(warningOfReport(report)),
    }
  }

  private networkListener(): NetworkListener {
    const { counters } = this.surroundings.engine.thread
    return {
      receive: (from, packet) => {
        if (isTunnelPacket(packet)) {
          if (packet.rec.length > 0) this.running?.applySoon()
          return this.forwarding?.receive(from, packet)
        }
        counters[Counter.ReplicationProcessed]++
        try {
          const message = decodeMessage(packet)
          if (message.type === 'siteInfo' && message.address) this.network?.answerAt(from, message.address)
          this.running?.stepInBatch((site) => site.receive(from, message))
        } catch (error) {
          if (codeOf(error) !== 'EINVAL' && codeOf(error) !== 'DB_VERSION_MISMATCH') throw error
          this.warn(`a message from site ${from} was dropped (${messageOf(error)})`)
        }
      },
      connected: (id) => this.running?.stepInBatch((site) => site.meet(id)),
      disconnected: (id) => {
        this.forwarding?.lose(id)
        this.running?.stepInBatch((site) => site.lose(id))
      },
      warn: (problem) => this.warn(problem),
    }
  }

  private warn(problem: string | undefined): void {
    if (problem === undefined || this.warnings.has(problem) || this.warnings.size >= MAX_WARNINGS) return
    this.warnings.add(problem)
    this.surroundings.notify({ event: 'warning', problem })
  }

  private checkUnmanaged(call: string): void {
    if (this.joined) throw invalid(`${call} is for carrying messages by hand, and this site has called join`)
  }

  private checkTransport(call: string): void {
    this.checkUnmanaged(call)
    if (this.envId === undefined) throw invalid(`${call} needs a transport. Call setTransport first.`)
  }
}
