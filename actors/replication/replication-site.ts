import { randomInt } from 'node:crypto'
import { codeOf } from '../../src/common/errors.js'
import { featureBits } from '../../src/common/features.js'
import type { Engine } from '../../src/engine/engine.js'
import type { TransactionService } from '../../src/engine/protocol.js'
import type { Caller } from '../../src/engine/rpc.js'
import type { Status } from '../../src/regions/txn/group-status.js'
import { nowMs } from '../../src/runtime/clock.js'
import { Counter, Topic } from '../../src/runtime/memory/control-layout.js'
import { Sites } from '../../src/runtime/memory/pacing.js'
import { until, Wait } from '../../src/runtime/memory/wait.js'
import { Applier } from './applier.js'
import type { EngineStorage } from './engine-storage.js'
import type { MemberView } from '../../src/replication/protocol/administration.js'
import type { Host, Report, Route, Settings } from '../../src/replication/protocol/local-site.js'
import type { Message } from '../../src/replication/protocol/messages.js'
import { Site } from '../../src/replication/protocol/site.js'
import { encodeMessage, type Packet } from '../../src/replication/protocol/wire.js'
import type { Notice } from '../../src/replication/service.js'
import { StatusBoard } from '../../src/replication/status-board.js'
import { NO_SITE, Role, Waits } from '../../src/regions/txn/group-layout.js'

/** How messages leave: through the manager's network, or the application's `send`. */
export interface Carrier {
  envId(): number
  isCongested(): boolean
  /** Commits that end by this position wait for no send. */
  sentEnd(): number
  deadlineMs(): number
  send(to: number, message: Message, packet: Packet, route?: Route): void
  tick(): void
  report(report: Report): void
}

export interface Surroundings {
  engine: Engine
  storage: EngineStorage
  transactions: Caller<TransactionService>
  notify: (notice: Notice) => void
}

const RANDOM_RANGE = 2 ** 48 - 1
const NO_STATUS: Status = { isMaster: false, masterId: undefined, generation: 0, startupDone: false }

const looksAlike = (a: MemberView, b: MemberView): boolean =>
  a.envId === b.envId && a.address === b.address && a.role === b.role && a.isConnected === b.isConnected

/** Runs the protocol on the real engine and clock, and carries out what each of its steps leaves to be done. */
export class RunningSite {
  readonly site: Site
  private readonly surroundings: Surroundings
  private readonly carrier: Carrier
  private readonly board: StatusBoard
  private readonly applier: Applier
  private settings: Settings
  private requestWait = { minMs: 0, maxMs: 0 }
  private timer: NodeJS.Timeout | undefined = undefined
  private timerDueMs = Infinity
  private applyTimer: NodeJS.Timeout | undefined = undefined
  private promotion: Promise<void> | undefined = undefined
  private status: Status | undefined = undefined
  private members: MemberView[] | undefined = undefined
  /** Whether the applier had caught up after the protocol did. */
  private isStartupApplied = false
  private isAwaited = false
  private isFlushQueued = false
  private isStopped = false

  constructor(surroundings: Surroundings, carrier: Carrier, settings: Settings) {
    const { engine, storage, transactions } = surroundings
    this.surroundings = surroundings
    this.carrier = carrier
    this.settings = settings
    this.board = new StatusBoard(engine)
    this.applier = new Applier(engine, storage, transactions)
    this.readRequestWait()
    this.site = new Site(this.host(), storage, settings)
  }

  async start(role: 'master' | 'client', settings: Settings, ackTimeoutMs: number): Promise<void> {
    const { group } = this.surroundings.engine
    group.ackTimeoutMs = ackTimeoutMs
    group.keepsAcknowledged = settings.acks === 'quorum' || settings.acks === 'all'
    this.step((site) => {
      if (role === 'client') site.startAsClient(settings)
      else site.startAsMaster(settings)
      this.settings = settings
      if (role === 'master' && group.wantedRole === Role.Master) group.waits = this.waits()
    })
    await this.promotion
  }

  /** Runs one step of the protocol, and all that follows from it. */
  step(action: (site: Site) => void): void {
    if (this.isStopped) return
    try {
      this.guarded(action)
    } finally {
      this.guarded(() => this.flush())
    }
  }

  /** The same, except that all the steps of this turn of the event loop share one sync and one ack. */
  stepInBatch(action: (site: Site) => void): void {
    if (this.isStopped) return
    this.guarded(action)
    if (this.isFlushQueued) return
    this.isFlushQueued = true
    setImmediate(() => {
      this.isFlushQueued = false
      this.step(() => {})
    })
  }

  /** A caller is about to wait for what has just arrived, so it is applied without the usual delay. */
  applySoon(): void {
    if (!this.site.isMaster) this.stepInBatch(() => (this.isAwaited = true))
  }

  /** Resolves when a client's readers see what it has received. */
  async applied(): Promise<void> {
    const { site } = this
    if (site.isMaster) return
    const wasDone = site.isStartupDone
    await this.applier.catchUp()
    if (!wasDone || !site.isStartupDone || this.isStartupApplied) return
    this.isStartupApplied = true
    this.publish()
  }

  readRequestWait(): void {
    const { minMicroseconds, maxMicroseconds } = this.surroundings.storage.step(() => this.board.requestWait())
    this.requestWait = { minMs: minMicroseconds / 1000, maxMs: maxMicroseconds / 1000 }
  }

  stop(): void {
    if (this.isStopped) return
    this.isStopped = true
    clearTimeout(this.timer)
    clearTimeout(this.applyTimer)
    this.applier.stop()
    this.site.stop()
  }

  private host(): Host {
    const { features, thread } = this.surroundings.engine
    const { counters } = thread
    return {
      nowMs,
      random: () => randomInt(RANDOM_RANGE) / RANDOM_RANGE,
      requestWait: () => this.requestWait,
      isCongested: () => this.carrier.isCongested(),
      send: (to, message, route) => {
        counters[Counter.ReplicationSent]++
        this.carrier.send(to, message, encodeMessage(message, !features.isEmpty), route)
      },
      report: (report) => {
        if (report.type === 'rerequest') counters[Counter.Rerequests]++
        if (report.type === 'electionHeld') counters[Counter.Elections]++
        this.carrier.report(report)
      },
    }
  }

  /** If a site cannot write its vote or read its log, it must stop taking part. */
  private guarded(action: (site: Site) => void): void {
    try {
      action(this.site)
    } catch (error) {
      const code = codeOf(error)
      const isDiskFault =
        code === 'DB_CORRUPT' || (code?.startsWith('E') && !code.startsWith('ERR_') && code !== 'EINVAL')
      throw isDiskFault ? this.surroundings.engine.thread.fail(error) : error
    }
  }

  private flush(): void {
    const { storage } = this.surroundings
    const { site } = this
    if (storage.wantsPromotion) {
      storage.wantsPromotion = false
      this.promotion = this.promote(site.generation)
    }
    site.endBatch()
    this.acknowledge()
    if (storage.wantsSync) {
      storage.sync()
      site.endBatch()
      this.acknowledge()
    }
    this.publishSurvey()
    this.publishMembers()
    this.publish()
    if (this.status?.isMaster && !this.isStopped) site.administration.noteServing()
    this.schedule()
    if (this.isAwaited) this.apply()
    else if (!site.isMaster) this.applyTimer ??= setTimeout(() => this.apply(), Sites.BeforeApplyingMs)
  }

  private apply(): void {
    clearTimeout(this.applyTimer)
    this.isAwaited = false
    this.applyTimer = undefined
    this.applied().catch((error: unknown) => this.surroundings.engine.thread.fail(error))
  }

  private acknowledge(): void {
    const { engine, storage } = this.surroundings
    const { group, thread } = engine
    const position = Math.min(storage.acknowledged, this.site.isMaster ? this.carrier.sentEnd() : Infinity)
    if (position <= group.acknowledged) return
    group.acknowledged = position
    thread.broadcast(Topic.Group)
  }

  private publishSurvey(): void {
    const { group, thread } = this.surroundings.engine
    const { survey } = this.site
    if (!survey && group.sharedFeatures === 0) return
    const shared = survey ? featureBits(survey.features) : 0
    if (survey) group.siteLackingFeatures = survey.lacking ?? NO_SITE
    if (group.sharedFeatures === shared) return
    group.sharedFeatures = shared
    thread.broadcast(Topic.Group)
  }

  private publishMembers(): void {
    if (this.isStopped) return
    const { engine, storage } = this.surroundings
    const { status } = engine.group
    const before = this.members
    const members = (this.members = this.site.administration.members)
    status.lagMark = this.site.lagMark
    members.forEach(({ durable }, index) => status.setDurable(index, durable))
    if (before?.length === members.length && members.every((member, index) => looksAlike(member, before[index]))) return
    const posted = members.map(({ envId, address, role, isConnected, isSelf }) => ({
      envId,
      address,
      role,
      isConnected,
      isSelf,
    }))
    storage.step(() => status.postMembers(posted))
  }

  private waits(): Waits {
    const { acks, managed } = this.settings
    return acks !== 'none' ? Waits.OtherSites : managed ? Waits.Nothing : Waits.Sending
  }

  /** It may take long, to roll back a large transaction, so heartbeats go on meanwhile. */
  private async promote(generation: number): Promise<void> {
    const { engine, storage, transactions } = this.surroundings
    const { driver, group } = engine
    const isCurrent = (): boolean => !this.isStopped && this.site.isMaster && this.site.generation === generation
    await this.applier.catchUp()
    if (!isCurrent()) return
    // This is one step, because a restart in between would forget the wait of a site that is not to become master.
    storage.step(() => {
      group.waits = this.waits()
      group.wantedRole = Role.Master
    })
    await transactions.call('promote')
    this.step((site) => site.ship())
    const awaitOpening = async (): Promise<void> => {
      while (isCurrent() && storage.step(() => group.role) !== Role.Master) {
        await driver.run(until(new Wait(() => group.role === Role.Master, Topic.Group))).catch(() => undefined)
      }
      this.step(() => {})
    }
    void awaitOpening()
  }

  /** The manager's site counts as master only once its readers see every commit of the masters before it. */
  private publish(): void {
    if (this.isStopped) return
    const { engine, storage, notify } = this.surroundings
    const { site } = this
    const { role } = engine.group
    const before = this.status
    const wasMaster = before?.isMaster === true && before.generation === site.generation
    const isMaster =
      site.isMaster && (wasMaster || role === Role.Master || (role === Role.Opening && !this.settings.managed))
    if (!site.isStartupDone || site.isMaster) this.isStartupApplied = false
    const status: Status = {
      isMaster,
      masterId: isMaster ? this.carrier.envId() : site.masterId,
      generation: site.generation,
      startupDone: isMaster || this.isStartupApplied,
    }
    if (before && (Object.keys(NO_STATUS) as Array<keyof Status>).every((name) => status[name] === before[name])) return
    this.status = status
    storage.step(() => this.surroundings.engine.group.status.post(status))
    engine.thread.broadcast(Topic.Group)
    if (isMaster !== before?.isMaster || status.masterId !== before.masterId) {
      const { masterId, generation } = status
      engine.events.post('role', { role: isMaster ? 'master' : 'client', masterId, generation })
    }
    if (isMaster && !wasMaster) notify({ event: 'master' })
    if (!site.isMaster && (!before || before.isMaster)) notify({ event: 'client' })
    const { masterId, generation } = status
    const isNewMaster = masterId !== before?.masterId || generation !== before?.generation
    if (!isMaster && masterId !== undefined && isNewMaster) notify({ event: 'newMaster', envId: masterId })
    if (!isMaster && status.startupDone && !before?.startupDone) notify({ event: 'startupDone' })
  }

  private schedule(): void {
    const dueMs = Math.min(this.site.deadlineMs, this.carrier.deadlineMs())
    if (dueMs >= this.timerDueMs || this.isStopped) return
    clearTimeout(this.timer)
    this.timerDueMs = dueMs
    // Reads the messages that came while this thread was busy before it ticks. Otherwise their senders would seem to be
    // silent.
    const tickSoon = (): void => void setImmediate(() => this.tick())
    this.timer = setTimeout(tickSoon, Math.max(0, Math.min(Math.ceil(dueMs - nowMs()), 60_000)))
  }

  private tick(): void {
    this.timerDueMs = Infinity
    this.step((site) => {
      this.carrier.tick()
      site.tick()
    })
  }
}
