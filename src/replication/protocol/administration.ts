import { ClowderError, invalid } from '../../common/errors.js'
import type { Follower } from './follower.js'
import {
  bestSuccessor,
  chooseSuccessor,
  HandOver,
  NOTICE_PATIENCE_MS,
  SUCCESSOR_PATIENCE_MS,
  type Giver,
} from './hand-over.js'
import type { Done, LocalSite } from './local-site.js'
import type { Master } from './master.js'
import { isOlder, type MemberList } from './members.js'
import { EID_BROADCAST, type Message } from './messages.js'
import type { Peers } from './peers.js'

/** What administration needs of its site. */
export interface Roles extends Giver {
  master(): Master | undefined
  follower(): Follower | undefined
  /** Stops being master, with no change to the engine. */
  resign(): void
  enterGeneration(generation: number): void
  /** After a change of members: gives up a ballot, and all the rest if this site is no member any more. */
  reconsider(): void
  standAtOnce(): void
}

/** A member, as far as this site knows it. */
export interface MemberView {
  envId: number
  address: string | undefined
  role: 'master' | 'client' | 'joining'
  isConnected: boolean
  isSelf: boolean
  /** On the master: how far the log is on that site's disk, or 0 if it has not said. */
  durable: number
}

/**
 * What an operator does to a managed group: adding and removing sites, and handing over. The requests are for a master,
 * and throw if they cannot start. Every site takes part in carrying them out.
 */
export class Administration {
  /** A master that has handed over because it is closing. It only supplies the rest of its log. */
  isRetired = false
  private readonly local: LocalSite
  private readonly peers: Peers
  private readonly roles: Roles
  private handOver: HandOver | undefined = undefined

  constructor(local: LocalSite, peers: Peers, roles: Roles) {
    this.local = local
    this.peers = peers
    this.roles = roles
  }

  get deadlineMs(): number {
    return this.handOver?.deadlineMs ?? Infinity
  }

  get isHandingOver(): boolean {
    return this.handOver?.isOver === false
  }

  /** No election may start before then. */
  get quietUntilMs(): number {
    const { local } = this
    return this.isRetired || !local.isMember(local.settings.id!) ? Infinity : (local.succession?.untilMs ?? 0)
  }

  get members(): MemberView[] {
    const master = this.roles.master()
    const masterId = master ? this.local.settings.id : this.roles.masterId()
    return this.local.members.map(({ id, address, isVoter }) => {
      const isSelf = id === this.local.settings.id
      const role = id === masterId ? 'master' : isVoter ? 'client' : 'joining'
      const isConnected = isSelf || this.peers.isConnected(id)
      return { envId: id, address, role, isConnected, isSelf, durable: master?.durableAt(id) ?? 0 }
    })
  }

  addSite(id: number, address: string | undefined, done: Done): void {
    this.roles.master()!.changes.request('add', id, address, done)
  }

  removeSite(id: number, timeoutMs: number, done: Done): void {
    const { changes } = this.roles.master()!
    if (!this.local.isMember(id)) throw invalid(`site ${id} is not a member of this group`)
    if (id !== this.local.settings.id) return changes.request('remove', id, undefined, done)
    const objection = changes.objectionToRemoving(id)
    if (objection) throw objection
    this.begin(undefined, true, timeoutMs, done)
  }

  handOverTo(id: number | undefined, timeoutMs: number, done: Done): void {
    if (id === this.local.settings.id && !this.isHandingOver) done()
    else this.begin(id, false, timeoutMs, done)
  }

  /** For a site that is closing, and whose log has stopped growing. It does nothing if the others have no majority. */
  retire(): void {
    const { local, peers, roles } = this
    const master = roles.master()
    const successor = master && bestSuccessor(local, master, peers)
    if (!master || successor === undefined) return
    if (local.voters.filter(({ id }) => master.isAnswering(id)).length < local.majority) return
    this.stop()
    this.isRetired = true
    const plan = { successor, isNamed: false, leaves: false, timeoutMs: 0, done() {} }
    this.handOver = new HandOver(local, master, peers, { ...roles, stepDown: () => roles.resign() }, plan)
    this.handOver.pass()
  }

  /** The master's engine takes writes. */
  noteServing(): void {
    const { claims, settings } = this.local
    if (claims.isServing || !settings.members || !this.roles.master()) return
    claims.isServing = true
    this.local.introduce(EID_BROADCAST, 'presence')
  }

  /** Takes the list if it is newer than this site's. */
  receiveList(list: MemberList): void {
    const { local, roles } = this
    if (!local.settings.members || !isOlder(local.list, list)) return
    if (list.generation > local.state.generation) roles.enterGeneration(list.generation)
    // Only a master that was elected with no stored list can meet a newer one of an earlier generation.
    else if (roles.master()) roles.stepDown()
    local.save({ list })
    roles.reconsider()
  }

  receive(from: number, message: Message<'handOver' | 'leave'>): void {
    const { local, roles } = this
    if (!local.settings.members) return
    if (message.type === 'leave') {
      if (message.version === (local.list?.version ?? 0)) roles.master()?.changes.requestOnce(from)
      return
    }
    const { token, successor, end, acknowledged } = message
    const follower = roles.follower()
    if (follower?.token !== token || !follower.source.isMaster) return
    follower.hear(end, acknowledged)
    local.expectSuccessor(
      successor,
      end === 0 ? NOTICE_PATIENCE_MS : SUCCESSOR_PATIENCE_MS,
      end === 0 ? from : undefined,
    )
    if (end > 0 && successor === local.settings.id) follower.takeOverAt = end
  }

  /** A later generation shows that the successor has stood. */
  receiveWhileRetired({ generation }: Message): void {
    if (generation > this.local.state.generation) this.stop()
  }

  /** There is no use in waiting for a site whose connection has closed. */
  lose(id: number): void {
    const { succession } = this.local
    if (id !== succession?.successor && id !== succession?.giver) return
    this.local.succession = undefined
    if (this.isRetired) this.stop()
  }

  advance(): void {
    const { local, roles } = this
    this.handOver?.advance()
    const follower = roles.follower()
    if (!follower?.isAppending || follower.takeOverAt === Infinity) return
    if (local.storage.logEnd() >= follower.takeOverAt && local.priority > 0) roles.standAtOnce()
  }

  stop(): void {
    this.handOver?.stop()
    this.handOver = undefined
  }

  private begin(named: number | undefined, leaves: boolean, timeoutMs: number, done: Done): void {
    const { local, peers, roles } = this
    const master = roles.master()!
    if (this.isHandingOver) throw new ClowderError('DB_REP_UNAVAIL', 'this site is handing over already')
    const successor = chooseSuccessor(local, master, peers, named)
    const plan = { successor, isNamed: named !== undefined, leaves, timeoutMs, done }
    this.handOver = new HandOver(local, master, peers, roles, plan)
  }
}
