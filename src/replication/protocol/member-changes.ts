import { ClowderError, invalid } from '../../common/errors.js'
import { MAX_SITES } from '../../common/options/limits.js'
import type { Done, LocalSite } from './local-site.js'
import { majorityOf, type Member } from './members.js'
import { EID_BROADCAST } from './messages.js'
import type { Peers } from './peers.js'

/** A request fails when nothing has moved it on for so long. It leaves time to start the new site's process. */
export const CHANGE_PATIENCE_MS = 30_000

/** For a new site that answers, and gets no nearer. A copy may stand still while a checkpoint or a comparison is made. */
const STALL_PATIENCE_MS = 5 * 60_000

interface Request {
  kind: 'add' | 'remove'
  id: number
  address: string | undefined
  done: Done
  endsMs: number
  hasBegun: boolean
  /** Of an addition: the most pieces of a copy that the site has had, the least log that it has lacked, and when. */
  best: { pieces: number; lagBytes: number; atMs: number }
  /** Of an addition that has failed, and is being taken back. */
  failure?: ClowderError
}

/** What a master knows of its log and its clients. */
export interface Progress {
  readonly start: number
  readonly commitsEnd: number
  durableAt(id: number): number | undefined
  heldByMajority(): number
  isAnswering(id: number): boolean
  isCatchingUp(id: number): boolean
  forget(id: number): void
  announce(to: number): void
}

const tooOld = (id: number): ClowderError =>
  new ClowderError(
    'DB_VERSION_MISMATCH',
    `site ${id} runs a release that cannot change a group's members. Upgrade it, and try again.`,
  )

/** A master's changes to the list of members, one at a time. `members.ts` has the rules. */
export class MemberChanges {
  private readonly local: LocalSite
  private readonly master: Progress
  private readonly peers: Peers
  private requests: Request[] = []
  /** For each site that has no vote yet: the position that it is to reach, and since when. */
  private readonly laps = new Map<number, { target: number; sinceMs: number }>()
  /** The list is not settled until a majority of its voters holds the log up to here. */
  private mustHold: number
  private isKnownSettled = false
  private askAtMs = 0

  constructor(local: LocalSite, master: Progress, peers: Peers) {
    this.local = local
    this.master = master
    this.peers = peers
    this.mustHold = master.start + 1
  }

  /** Rule 4. */
  get isSettled(): boolean {
    const { list, majority, voters } = this.local
    if (!list || this.isKnownSettled) return this.isKnownSettled
    const holders = voters.filter(({ id }) => id === this.local.settings.id || this.peers.hasStored(id, list))
    return holders.length >= majority && this.master.heldByMajority() >= this.mustHold
  }

  request(kind: Request['kind'], id: number, address: string | undefined, done: Done): void {
    const atMs = this.local.host.nowMs()
    const best = { pieces: 0, lagBytes: Infinity, atMs }
    this.requests.push({ kind, id, address, done, endsMs: atMs + CHANGE_PATIENCE_MS, hasBegun: false, best })
  }

  /** The site has so many pieces of a copy. */
  noteCopy(id: number, pieces: number): void {
    for (const { id: added, best } of this.requests) {
      if (added === id && pieces > best.pieces) Object.assign(best, { pieces, atMs: this.local.host.nowMs() })
    }
  }

  /** For a site that asks to be removed, again and again. */
  requestOnce(id: number): void {
    if (!this.requests.some((request) => request.id === id)) this.request('remove', id, undefined, () => {})
  }

  /** The master calls it at least once in each heartbeat's time. */
  advance(): void {
    const { list, members, voters } = this.local
    const isIdle = this.requests.length === 0 && voters.length === members.length
    if (isIdle && (!list || this.isKnownSettled)) return
    for (const request of this.requests) this.watch(request)
    if (!list) return this.storeFirstList()
    if (!this.isSettled) return this.ask()
    if (!this.isKnownSettled) {
      this.isKnownSettled = this.local.claims.isSettled = true
      this.local.introduce(EID_BROADCAST, 'presence')
    }
    if (this.requests.some((request) => this.carryOut(request))) return
    const ready = members.find(({ id, isVoter }) => !isVoter && this.hasCaughtUp(id))
    if (ready) this.store(members.map((member) => (member === ready ? { ...ready, isVoter: true } : member)))
  }

  /** The site has stopped being master. */
  stop(): void {
    for (const request of this.requests) this.giveUp(request, 'this site stopped being master')
  }

  /** Why the site may not be removed, if there is a reason. */
  objectionToRemoving(id: number): ClowderError | undefined {
    const { settings, voters } = this.local
    const rest = voters.filter((voter) => voter.id !== id)
    if (rest.length === voters.length) return undefined
    if (rest.length === 0) return invalid(`site ${id} is the only site of its group. Call leave to go on alone.`)
    if (rest.length === 1 && settings.acks === 'one')
      return invalid(`acks 'one' needs a second site, so ${id} must stay`)
    const old = rest.find((voter) => this.peers.isOlderRelease(voter.id))
    if (old) return tooOld(old.id)
    const present = rest.filter((voter) => voter.id === settings.id || this.master.isAnswering(voter.id))
    if (present.length >= majorityOf(rest.length)) return undefined
    return new ClowderError(
      'DB_REP_UNAVAIL',
      `without site ${id}, only ${present.length} of ${rest.length} sites would answer, which is no majority. ` +
        'Remove the absent sites first, or bring them back.',
    )
  }

  private watch(request: Request): void {
    const { kind, id, hasBegun } = request
    const nowMs = this.local.host.nowMs()
    const isJoining = kind === 'add' && hasBegun && this.local.isMember(id) && !this.local.isVoter(id)
    if (isJoining && this.peers.isOlderRelease(id)) return this.takeBack(request, tooOld(id))
    if (isJoining && this.hasStalled(request)) {
      const detail =
        `site ${id} has come no nearer to this master for ${STALL_PATIENCE_MS} ms, and has not been added. ` +
        'Give it a faster disk or network, or write less meanwhile, and try again.'
      return this.takeBack(request, new ClowderError('DB_REP_UNAVAIL', detail))
    }
    if (isJoining && this.master.isCatchingUp(id)) request.endsMs = nowMs + CHANGE_PATIENCE_MS
    if (nowMs < request.endsMs) return
    if (!isJoining) return this.giveUp(request, `too few sites answered within ${CHANGE_PATIENCE_MS} ms`)
    const detail =
      `site ${id} has not followed this master for ${CHANGE_PATIENCE_MS} ms, and has not been added. ` +
      "Start it with the group's secret and autoInit, and try again."
    this.takeBack(request, new ClowderError('DB_REP_UNAVAIL', detail))
  }

  private hasStalled({ id, best }: Request): boolean {
    const nowMs = this.local.host.nowMs()
    const durable = this.master.durableAt(id)
    const lagBytes = durable ? this.master.commitsEnd - durable : Infinity
    if (lagBytes < best.lagBytes) Object.assign(best, { lagBytes, atMs: nowMs })
    return nowMs > best.atMs + STALL_PATIENCE_MS
  }

  private takeBack(request: Request, failure: ClowderError): void {
    Object.assign(request, { kind: 'remove', failure, endsMs: this.local.host.nowMs() + CHANGE_PATIENCE_MS })
  }

  private giveUp(request: Request, why: string): void {
    const change = `site ${request.id} ${request.kind === 'add' || request.failure ? 'was added' : 'was removed'}`
    const detail = request.hasBegun
      ? `${why} before it was sure that ${change}. Repeat the call on the master.`
      : `${why} before ${change}. Repeat the call on the master.`
    this.end(request, new ClowderError(request.hasBegun ? 'DB_REP_UNKNOWN_OUTCOME' : 'DB_REP_UNAVAIL', detail))
  }

  private end(request: Request, error = request.failure): false {
    this.requests = this.requests.filter((other) => other !== request)
    request.done(error)
    return false
  }

  /** A site of an older release could not follow, so none may be known. One that is down must not prevent its removal. */
  private storeFirstList(): void {
    const { majority, members, settings } = this.local
    for (const request of this.requests) {
      const { kind, id } = request
      const old = members.find((other) => (kind === 'add' || other.id !== id) && this.peers.isOlderRelease(other.id))
      const objection = old ? tooOld(old.id) : this.objectionTo(request)
      if (objection || this.isFulfilled(request)) this.end(request, objection)
    }
    if (this.requests.length === 0) return
    const able = members.filter(({ id }) => id === settings.id || this.peers.knowsMembership(id))
    const mayBeOld = ({ id }: Member): boolean => this.peers.isUnexplained(id) && !this.peers.isOlderRelease(id)
    if (able.length >= majority && !members.some(mayBeOld)) this.store(members)
    else this.ask()
  }

  /** True if it has changed the list. */
  private carryOut(request: Request): boolean {
    const { members } = this.local
    const { kind, id, address } = request
    const objection = this.objectionTo(request)
    if (objection || this.isFulfilled(request)) return this.end(request, objection)
    const isListed = this.local.isMember(id)
    if (kind === 'add' && !isListed && request.hasBegun) {
      return this.end(request, new ClowderError('DB_REP_UNAVAIL', `site ${id} was removed before it had caught up`))
    }
    request.hasBegun = true
    if (kind === 'add' && isListed) return false
    const others = members.filter((member) => member.id !== id)
    const added = { id, address, isVoter: false, isAdded: true }
    this.store(kind === 'add' ? [...others, added].sort((a, b) => a.id - b.id) : others)
    this.laps.delete(id)
    this.master.forget(id)
    if (kind === 'add') this.peers.forgetRelease(id)
    else this.local.introduce(id, 'answer')
    return true
  }

  private isFulfilled({ kind, id }: Request): boolean {
    return kind === 'add' ? this.local.isVoter(id) : !this.local.isMember(id)
  }

  private objectionTo({ kind, id, address }: Request): ClowderError | undefined {
    if (kind === 'remove') return this.objectionToRemoving(id)
    const { members } = this.local
    const twin = members.find((other) => other.id === id || (address !== undefined && other.address === address))
    if (!twin) return members.length < MAX_SITES ? undefined : invalid(`a group has at most ${MAX_SITES} sites`)
    if (twin.id === id && twin.address === address) return undefined
    return invalid(`site ${twin.id} is a member already, at ${twin.address}. Remove it first.`)
  }

  /** As in Raft: it has made up, in little time, all that it lacked when that time began. */
  private hasCaughtUp(id: number): boolean {
    const { host, timing } = this.local
    const lap = this.laps.get(id)
    const durable = this.master.durableAt(id) ?? 0
    if (lap && (durable < lap.target || !this.master.isAnswering(id))) return false
    if (lap && host.nowMs() <= lap.sinceMs + timing.silenceMs) return true
    this.laps.set(id, { target: this.master.commitsEnd, sinceMs: host.nowMs() })
    return false
  }

  private store(members: readonly Member[]): void {
    const { list, state } = this.local
    this.mustHold = Math.max(this.mustHold, this.master.heldByMajority())
    this.isKnownSettled = this.local.claims.isSettled = false
    this.local.save({ list: { generation: state.generation, version: (list?.version ?? 0) + 1, members } })
    this.askAtMs = 0
    this.ask()
    this.master.announce(EID_BROADCAST)
  }

  private ask(): void {
    const { host, storage, timing } = this.local
    if (host.nowMs() < this.askAtMs) return
    this.askAtMs = host.nowMs() + timing.heartbeatMs
    this.local.introduce(EID_BROADCAST, 'question')
    storage.requestSync()
  }
}
