import { ClowderError, invalid } from '../../common/errors.js'
import { Administration } from './administration.js'
import { LocalSite, type Host, type Settings } from './local-site.js'
import { Election } from './election.js'
import { Follower, type Source } from './follower.js'
import { isBehind, lastTerm, tipOf } from './history.js'
import { Master } from './master.js'
import { EID_BROADCAST, type Message } from './messages.js'
import { Peers, type Survey } from './peers.js'
import { Retry } from './retry.js'
import type { SiteStorage } from './site-storage.js'
import { Supplier } from './supplier.js'

type MasterMessage = Message<'announce' | 'heartbeat' | 'log'>

const isFromMaster = (message: Message): message is MasterMessage =>
  message.type === 'announce' || message.type === 'heartbeat' || message.type === 'log'

const tokenOf = (message: MasterMessage): number =>
  message.type === 'announce' ? lastTerm(message.history).token : message.token

/**
 * One site of a group: Raft over a byte log. It does no I/O and reads no clock of its own. Its host passes in
 * messages with `receive`, ends each batch of them with `endBatch`, and calls `tick` when `deadlineMs` has come.
 */
export class Site {
  readonly administration: Administration
  private readonly local: LocalSite
  private readonly supplier: Supplier
  private readonly peers: Peers
  /** Runs while the site looks for a master to introduce itself to. */
  private readonly greeting: Retry
  private readonly incarnations = new Map<number, number>()
  private incarnation = 0
  private master: Master | undefined = undefined
  private follower: Follower | undefined = undefined
  private election: Election | undefined = undefined
  /** An election that this site has won, and that its application has not yet acted on. */
  private victory: { generation: number; atMs: number } | undefined = undefined
  /** Until then, other sites' calls for an election are ignored, as late messages of the one that is over. */
  private calmUntilMs = 0

  constructor(host: Host, storage: SiteStorage, settings: Settings) {
    this.local = new LocalSite(host, storage, settings)
    this.supplier = new Supplier(this.local)
    this.peers = new Peers(this.local)
    this.greeting = new Retry(host)
    this.administration = new Administration(this.local, this.peers, {
      master: () => this.master,
      follower: () => this.follower,
      masterId: () => this.masterId,
      isStartupDone: () => this.isStartupDone,
      stepDown: () => this.stepDown(),
      resign: () => this.resign(),
      enterGeneration: (generation) => this.enterGeneration(generation),
      reconsider: () => (this.local.isMember(settings.id!) ? this.election?.listen() : this.withdraw()),
      standAtOnce: () => {
        this.election ??= new Election(this.local, Infinity)
        this.stepElection((election) => election.standAtOnce())
      },
    })
  }

  get isMaster(): boolean {
    return this.master !== undefined
  }

  /** The master that this client follows. */
  get masterId(): number | undefined {
    return this.local.settings.managed && this.election ? undefined : this.followedId
  }

  get isDelivered(): boolean {
    return this.master?.isDelivered ?? true
  }

  get generation(): number {
    return this.local.state.generation
  }

  get isStartupDone(): boolean {
    return this.isMaster || (this.masterId !== undefined && this.follower!.isCaughtUp)
  }

  /** On a client, where its master's log ends. On a master, how far its slowest client has come. 0 if unknown. */
  get lagMark(): number {
    return (
      this.master?.slowest ??
      (this.followedId !== undefined && this.follower!.isAppending ? this.follower!.sourceEnd : 0)
    )
  }

  /** The result so far of `startSurvey`, until its time is over. */
  get survey(): Survey | undefined {
    return this.peers.survey
  }

  get deadlineMs(): number {
    return Math.min(
      this.master?.deadlineMs ?? Infinity,
      this.follower?.deadlineMs ?? Infinity,
      this.election?.deadlineMs ?? this.searchAtMs(),
      this.supplier.deadlineMs,
      this.peers.deadlineMs,
      this.greeting.deadlineMs,
      this.administration.deadlineMs,
    )
  }

  startAsClient(settings = this.local.settings): void {
    this.local.settings = settings
    this.victory = undefined
    if (this.master) this.stepDown()
    else this.local.storage.demote()
    // New settings may allow the copy that the old ones forbade.
    if (!this.isStartupDone) this.dropFollower()
    this.incarnation = this.local.token()
    this.greet(EID_BROADCAST)
    if (!this.follower) this.greeting.restart()
  }

  /** Becomes master after a won election. Without one, it opens a new generation because the application says so. */
  startAsMaster(settings = this.local.settings): void {
    const victory = this.victory
    this.victory = undefined
    if (victory && (victory.generation !== this.generation || this.followedId !== undefined)) {
      throw new ClowderError(
        'DB_REP_UNAVAIL',
        'a later election has overtaken the one this site won. Call elect again.',
      )
    }
    this.local.settings = { ...settings, sites: settings.sites || this.local.settings.sites }
    if (this.master) return this.master.announce(EID_BROADCAST)
    if (!victory) this.local.save({ generation: this.generation + 1, vote: this.local.token() })
    this.incarnation ||= this.local.token()
    if (settings.cdata.length > 0) this.greet(EID_BROADCAST)
    this.lead(victory !== undefined)
  }

  /** Ends with an `electionOver` report. */
  elect(sites: number, timeoutMs: number): void {
    if (this.master) return this.local.host.report({ type: 'electionOver', winner: 'self' })
    this.local.settings = { ...this.local.settings, sites }
    this.victory = undefined
    this.election ??= new Election(this.local, timeoutMs)
  }

  /** Finds out which features every site knows. */
  startSurvey(durationMs: number): void {
    this.peers.startSurvey(durationMs)
  }

  /** Introduces this site. A master answers. */
  greet(to: number): void {
    this.local.send(to, { type: 'hello', incarnation: this.incarnation, bytes: this.local.settings.cdata })
  }

  /** The transport can now reach a site that may have missed what this one said. */
  meet(id: number): void {
    if (this.master) this.master.announce(id)
    else if (this.election) this.election.meet(id)
    else this.greet(id)
  }

  /**
   * The transport has lost its connection to a site. If that is the master, there is no need to wait for the timeout.
   */
  lose(id: number): void {
    this.peers.disconnected(id)
    this.administration.lose(id)
    if (id === this.followedId) this.follower!.heardMs = -Infinity
  }

  /** The log has grown. */
  ship(): void {
    this.master?.ship()
  }

  tellAcknowledged(): void {
    this.master?.tellAcknowledged()
  }

  receive(from: number, message: Message): void {
    if (message.type === 'announce' && lastTerm(message.history).generation !== message.generation) {
      throw invalid('the replication message is damaged: its history belongs to another generation')
    }
    if (this.administration.isRetired && message.type !== 'logRequest')
      return this.administration.receiveWhileRetired(message)
    if (message.type === 'siteInfo' && message.list) this.administration.receiveList(message.list)
    if (!this.peers.admit(from, message)) return this.shun(from)
    if (message.type === 'siteInfo') return
    if (message.generation > this.generation) this.enterGeneration(message.generation)
    if (message.type === 'hello') this.receiveHello(from, message)
    else if (message.generation < this.generation) this.receiveOld(from, message)
    else if (isFromMaster(message)) this.receiveFromMaster(from, message)
    else this.receiveCurrent(from, message)
  }

  endBatch(): void {
    this.master?.endBatch()
    this.follower?.endBatch()
    this.administration.advance()
  }

  tick(): void {
    const nowMs = this.local.host.nowMs()
    if (this.master?.isIsolated) this.stepDown()
    this.master?.tick()
    this.follower?.tick()
    this.supplier.tick()
    this.peers.tick()
    if (this.greeting.expire()) this.greet(EID_BROADCAST)
    if (!this.election && nowMs >= this.searchAtMs()) this.election = new Election(this.local, Infinity)
    if (this.election && nowMs >= this.election.endsMs) this.endElection(undefined)
    this.stepElection((election) => election.tick())
  }

  stop(): void {
    this.master?.stop()
    this.administration.stop()
    this.withdraw()
  }

  private withdraw(): void {
    this.greeting.stop()
    this.dropFollower()
    this.supplier.closeAll()
    this.endElection(undefined)
  }

  /**
   * The master is still followed during an election, so that a false alarm does not cancel a copy that is under way.
   */
  private get followedId(): number | undefined {
    return this.follower?.source.isMaster ? this.follower.source.id : undefined
  }

  /** Stops following, and counting on, a site that is no member, or lists other members. */
  private shun(id: number): void {
    if (this.follower?.source.id === id) this.dropFollower()
    this.master?.forget(id)
  }

  private receiveHello(from: number, { incarnation, bytes }: Message<'hello'>): void {
    if (this.incarnations.get(from) !== incarnation) this.local.host.report({ type: 'NEWSITE', id: from, cdata: bytes })
    this.incarnations.set(from, incarnation)
    this.master?.announce(from)
  }

  private receiveOld(from: number, message: Message): void {
    this.local.host.report({ type: 'IGNORE' })
    if (!isFromMaster(message) && message.type !== 'call' && message.type !== 'poll') return
    if (this.master) this.master.announce(from, message.type === 'call' ? message.nonce : 0)
    else this.local.send(from, { type: 'stale' })
  }

  private receiveFromMaster(from: number, message: MasterMessage): void {
    const { host, storage, settings } = this.local
    const token = tokenOf(message)
    if (this.master) return host.report({ type: token === this.master.token ? 'IGNORE' : 'DUPMASTER' })
    if (this.followedId === undefined || this.follower!.token !== token) {
      if (this.hasLivingMaster()) return host.report({ type: 'IGNORE' })
      if (message.type !== 'announce') return this.askToAnnounce(from, message)
      host.report({ type: 'NEWMASTER', id: from })
      this.follow({ id: from, isMaster: true, history: message.history, end: message.end })
      this.greeting.stop()
      this.endElection(from)
      this.local.succession = undefined
      if (settings.members) this.local.introduce(from, 'presence')
    }
    // When an application says that the master is gone, only a fresh answer proves it wrong: other messages may be old.
    if (settings.managed || (message.type === 'announce' && message.answers === this.election?.nonce)) {
      this.endElection(from)
    }
    const follower = this.follower!
    if (message.type === 'log') follower.receiveRecords(message)
    // A site that has diverged reads its own last records to find out which pages it can keep.
    if (message.type === 'heartbeat' && follower.isAppending) storage.retain(message.needed)
    if (message.type === 'heartbeat' && settings.managed) follower.noteHeartbeat(message.acknowledged)
    follower.hear(message.type === 'log' ? message.position : message.end, message.acknowledged)
  }

  private askToAnnounce(master: number, message: MasterMessage): void {
    this.greet(master)
    if (message.type === 'log' && message.permanent > 0) {
      this.local.host.report({ type: 'NOTPERM', position: message.permanent })
    }
  }

  private receiveCurrent(from: number, message: Exclude<Message, MasterMessage | Message<'hello' | 'siteInfo'>>): void {
    switch (message.type) {
      case 'ack':
        return this.master?.receiveAck(from, message)
      case 'logRequest':
        return this.supplier.supplyLog(from, message)
      case 'copyBasis':
        return this.supplier.prepareCopy(message)
      case 'copyRequest':
        this.master?.changes.noteCopy(from, message.from)
        return this.supplier.supplyCopy(from, message)
      case 'fill':
        return this.follower?.receiveRecords(message)
      case 'logGone':
        return this.follower?.receiveLogGone(from, message)
      case 'copyPiece':
      case 'copyEnd':
      case 'copyLost':
        return this.follower?.receiveCopy(message)
      case 'call':
        return this.receiveCall(from, message)
      case 'poll':
        if (this.hasLivingMaster() || !this.local.acceptsCandidate(message)) return
        return this.local.send(from, { type: 'pollGrant', ballot: message.ballot })
      case 'voteRequest':
        return this.receiveVoteRequest(from, message)
      case 'pollGrant':
      case 'vote':
        return this.stepElection((election) => election.receiveBacking(from, message))
      case 'elected':
        return this.endElection(from)
      case 'offer':
        return this.receiveOffer(from, message)
      case 'handOver':
      case 'leave':
        return this.administration.receive(from, message)
      case 'stale':
        return
    }
  }

  private receiveCall(from: number, call: Message<'call'>): void {
    const { host, priority, state, tip, timing } = this.local
    if (this.master) return this.master.announce(from, call.nonce)
    const victory = this.victory
    if (victory?.generation === this.generation && host.nowMs() < victory.atMs + timing.silenceMs) {
      return this.local.send(from, { type: 'elected' })
    }
    if (this.election) this.election.receiveCall(from, call)
    else if (host.nowMs() >= this.calmUntilMs) host.report({ type: 'HOLDELECTION' })
    // This site must refuse its vote to the caller, and cannot win itself. Unless it offers its log, the group would
    // never get a master.
    if (priority === 0 && call.priority > 0 && isBehind(call, tip) && !this.hasLivingMaster()) {
      this.local.send(from, { type: 'offer', end: tip.tipEnd, history: state.history })
    }
  }

  private receiveVoteRequest(from: number, request: Message<'voteRequest'>): void {
    if (!this.local.isFreeToVote(request.ballot) || !this.local.acceptsCandidate(request)) return
    this.local.save({ vote: request.ballot })
    this.local.send(from, { type: 'vote', ballot: request.ballot })
    this.election?.listen()
  }

  private receiveOffer(from: number, { history, end }: Message<'offer'>): void {
    if (!this.election || !isBehind(this.local.tip, tipOf(history, end))) return
    const current = this.follower
    if (current && !current.source.isMaster && !current.isCaughtUp) {
      const isSame = current.source.id === from && current.token === lastTerm(history).token
      if (isSame) current.heardMs = this.local.host.nowMs()
      if (this.local.host.nowMs() < current.heardMs + 2 * this.local.timing.silenceMs) return
    }
    this.follow({ id: from, isMaster: false, history, end })
  }

  private enterGeneration(generation: number): void {
    // Writers are stopped first: nothing may be committed under a generation that is known to be over.
    if (this.master) {
      this.stepDown()
      this.local.host.report({ type: 'DUPMASTER' })
    }
    this.local.save({ generation, vote: 0 })
    this.dropFollower()
    this.election?.listen()
    if (!this.greeting.isRunning && !this.local.settings.managed) this.greeting.restart()
  }

  private stepElection(step: (election: Election) => void): void {
    const election = this.election
    if (!election) return
    const before = this.generation
    step(election)
    if (this.generation !== before) this.dropFollower()
    if (!election.isWon) return
    if (this.local.settings.managed) return this.lead(true)
    this.victory = { generation: this.generation, atMs: this.local.host.nowMs() }
    this.local.send(EID_BROADCAST, { type: 'elected' })
    this.endElection('self')
  }

  private endElection(winner: number | 'self' | undefined): void {
    if (!this.election) return
    const { host, timing } = this.local
    this.election = undefined
    if (winner !== undefined) this.calmUntilMs = host.nowMs() + timing.heartbeatMs
    host.report({ type: 'electionOver', winner })
  }

  private lead(elected: boolean): void {
    this.dropFollower()
    this.greeting.stop()
    this.endElection('self')
    this.local.succession = undefined
    this.master = new Master(this.local, this.peers, elected)
  }

  private stepDown(): void {
    this.resign()
    this.local.storage.demote()
  }

  private resign(): void {
    this.master?.stop()
    this.master = undefined
    this.supplier.closeAll()
  }

  private follow(source: Source): void {
    this.dropFollower()
    this.follower = new Follower(this.local, source, () => this.supplier.closeAll())
  }

  private dropFollower(): void {
    this.follower?.stop()
    this.follower = undefined
  }

  private hasLivingMaster(): boolean {
    if (this.master) return true
    if (this.followedId === undefined || this.election) return false
    return this.local.host.nowMs() < this.follower!.heardMs + this.local.timing.silenceMs
  }

  /** When a managed site starts an election, unless it hears from a master first. */
  private searchAtMs(): number {
    const { settings, timing } = this.local
    if (!settings.managed || this.master) return Infinity
    const silentAtMs = this.followedId === undefined ? 0 : this.follower!.heardMs + timing.silenceMs
    return Math.max(silentAtMs, this.administration.quietUntilMs)
  }
}
