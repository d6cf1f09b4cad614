import { ClowderError, invalid } from '../../common/errors.js'
import type { Done, LocalSite } from './local-site.js'
import type { Master } from './master.js'
import { CHANGE_PATIENCE_MS } from './member-changes.js'
import { CHUNK_BYTES, EID_BROADCAST, NOWHERE, WINDOW_CHUNKS, type Draft } from './messages.js'
import type { Peers } from './peers.js'

/** How often a master looks whether its last commits are done. It is also the time that its notice gets to leave. */
const STEP_MS = 2
/** Sites hold no election for so long after the notice, since the master is silent while its engine restarts. */
export const NOTICE_PATIENCE_MS = 5000
/** Nor for so long after the successor has been told to stand. */
export const SUCCESSOR_PATIENCE_MS = 2000
/** A site that lacks no more than this can catch up with one request. */
const NEAR_BYTES = WINDOW_CHUNKS * CHUNK_BYTES

const unavailable = (detail: string): ClowderError => new ClowderError('DB_REP_UNAVAIL', detail)

function objectionTo(local: LocalSite, master: Master, peers: Peers, id: number): ClowderError | undefined {
  if (!local.isMember(id)) return invalid(`site ${id} is not a member of this group`)
  if (peers.isOlderRelease(id)) {
    return new ClowderError('DB_VERSION_MISMATCH', `site ${id} runs a release that cannot take over. Upgrade it first.`)
  }
  if (peers.priorityOf(id) === 0) return invalid(`site ${id} has priority 0, and never becomes master`)
  if (!local.isVoter(id)) return unavailable(`site ${id} is still catching up. Wait until addSite has resolved.`)
  if (!master.isAnswering(id) || !peers.knowsMembership(id)) return unavailable(`site ${id} does not answer`)
  return undefined
}

/** Of the sites that can take over, have just answered and are nearly up to date, the one with the highest priority. */
export function bestSuccessor(local: LocalSite, master: Master, peers: Peers): number | undefined {
  const lagOf = (id: number): number => local.storage.logEnd() - (master.durableAt(id) ?? 0)
  const isQuiet = (id: number): boolean => local.host.nowMs() > master.heardMs(id) + 3 * local.timing.heartbeatMs
  const farness = (id: number): number => (isQuiet(id) ? NOWHERE : Math.max(lagOf(id), NEAR_BYTES))
  return local.voters
    .map(({ id }) => id)
    .filter((id) => id !== local.settings.id && !objectionTo(local, master, peers, id))
    .sort((a, b) => farness(a) - farness(b) || peers.priorityOf(b)! - peers.priorityOf(a)! || lagOf(a) - lagOf(b))
    .at(0)
}

/** Throws if that site, or with none named every site, cannot take over. */
export function chooseSuccessor(local: LocalSite, master: Master, peers: Peers, named: number | undefined): number {
  const id = named ?? bestSuccessor(local, master, peers)
  if (id === undefined) throw unavailable('no other site can take over: none answers that may become master')
  const objection = objectionTo(local, master, peers, id)
  if (objection) throw objection
  return id
}

/** What a handover needs of its site. */
export interface Giver {
  /** The master that it follows. */
  masterId(): number | undefined
  isStartupDone(): boolean
  /** Stops being master, and writes no more log. */
  stepDown(): void
}

export interface HandOverPlan {
  successor: number
  /** Whether the caller has named the successor, so that no other will do. */
  isNamed: boolean
  /** Whether this site then asks the new master to remove it. */
  leaves: boolean
  timeoutMs: number
  done: Done
}

/**
 * Passes the master's role on. The master lets its successor catch up, holds new commits back until the earlier ones
 * are acknowledged, gives notice, and steps down. Then it tells the successor where its log ends, and the successor
 * stands for election as soon as it has that much. It is an ordinary election, so a handover that fails is still safe.
 */
export class HandOver {
  private readonly local: LocalSite
  private readonly master: Master
  private readonly peers: Peers
  private readonly giver: Giver
  private readonly plan: HandOverPlan
  private readonly generation: number
  private readonly sinceMs: number
  private phase: 'catchingUp' | 'draining' | 'givingNotice' | 'passing' | 'leaving' | 'over' = 'catchingUp'
  /** What the successor must have in this phase, or 0 while that is not known. */
  private target: number
  private endsMs: number
  private stepAtMs = 0
  private passedAtMs = 0

  constructor(local: LocalSite, master: Master, peers: Peers, giver: Giver, plan: HandOverPlan) {
    this.local = local
    this.master = master
    this.peers = peers
    this.giver = giver
    this.plan = plan
    this.generation = local.state.generation
    this.target = master.commitsEnd
    this.sinceMs = local.host.nowMs()
    this.endsMs = this.sinceMs + plan.timeoutMs
    // Every client answers, which shows that the successor is still there.
    master.announce(EID_BROADCAST)
  }

  get isOver(): boolean {
    return this.phase === 'over'
  }

  get deadlineMs(): number {
    return this.isOver ? Infinity : this.stepAtMs
  }

  advance(): void {
    const { host, timing } = this.local
    const nowMs = host.nowMs()
    const isDue = nowMs >= this.stepAtMs
    if (this.phase === 'passing') this.awaitSuccessor(isDue)
    else if (this.phase === 'leaving') this.awaitRemoval(isDue)
    else if (this.isOver) return
    else if (this.master.isStopped) this.end(unavailable('this site stopped being master before it could hand over'))
    else if (this.phase !== 'givingNotice') this.drain()
    else if (isDue) this.pass()
    if (isDue) this.stepAtMs = host.nowMs() + (this.passedAtMs > 0 ? timing.heartbeatMs : STEP_MS)
  }

  /** For a closing site too, whose log has stopped growing. */
  pass(): void {
    const { host, storage } = this.local
    this.master.ship()
    this.giver.stepDown()
    storage.holdCommits(false)
    this.phase = 'passing'
    this.passedAtMs = host.nowMs()
    this.endsMs = this.passedAtMs + SUCCESSOR_PATIENCE_MS + this.plan.timeoutMs
    this.local.expectSuccessor(this.plan.successor, SUCCESSOR_PATIENCE_MS)
    this.tell((this.target = storage.logEnd()))
  }

  stop(): void {
    this.end(unavailable('this site left its group, or was closed, during the handover'))
  }

  private drain(): void {
    const { host, storage } = this.local
    const { master, plan } = this
    const hasAnswered = master.heardMs(plan.successor) > this.sinceMs
    if (!hasAnswered && !plan.isNamed) plan.successor = bestSuccessor(this.local, master, this.peers) ?? plan.successor
    const { successor, timeoutMs } = plan
    if (host.nowMs() >= this.endsMs) {
      const cause =
        this.phase === 'draining' ? 'too few sites had the last commits' : `site ${successor} did not catch up`
      return this.end(unavailable(`${cause} within ${timeoutMs} ms, so this site stays master`))
    }
    if (this.target === 0 && !storage.isCommitting()) {
      master.ship()
      if (master.hasShippedAll) this.target = master.commitsEnd
    }
    if (!hasAnswered || this.target === 0 || (master.durableAt(successor) ?? 0) < this.target) return
    if (this.phase === 'catchingUp') {
      storage.holdCommits(true)
      this.phase = 'draining'
      this.target = 0
      this.endsMs = host.nowMs() + timeoutMs
    } else if (master.acknowledged >= this.target) {
      this.phase = 'givingNotice'
      this.stepAtMs = host.nowMs() + STEP_MS
      this.tell(0)
    }
  }

  private awaitSuccessor(isDue: boolean): void {
    const { host, state, timing } = this.local
    const masterId = this.giver.masterId()
    const isStartupDone = this.giver.isStartupDone()
    const { successor, isNamed, leaves } = this.plan
    const nowMs = host.nowMs()
    if (masterId !== undefined && isStartupDone && this.peers.isServing(masterId)) {
      if (isNamed && masterId !== successor) {
        return this.end(unavailable(`site ${successor} did not take over, and site ${masterId} is the master now`))
      }
      if (!leaves) return this.end()
      this.phase = 'leaving'
      this.endsMs = nowMs + CHANGE_PATIENCE_MS
      this.awaitRemoval(true)
    } else if (masterId === undefined && isStartupDone) {
      this.end(unavailable(`site ${successor} did not take over, and this site has been elected again`))
    } else if (nowMs >= this.endsMs) {
      this.end(unavailable(`this site stepped down, but site ${successor} did not take over. An election follows.`))
    } else if (isDue && state.generation === this.generation && nowMs < this.passedAtMs + timing.silenceMs) {
      this.tell(this.target)
    } else if (isDue && masterId !== undefined) this.local.introduce(masterId, 'question')
  }

  /** A master is always in its own list, so it is for the successor to remove this site. */
  private awaitRemoval(isDue: boolean): void {
    const { host, list, settings } = this.local
    const masterId = this.giver.masterId()
    const isMember = this.local.isMember(settings.id!)
    if (!isMember && this.peers.saysSettled(list!)) return this.end()
    if (host.nowMs() >= this.endsMs) {
      const detail = `this site has handed over, but is not sure that it was removed. Repeat the call on the master.`
      return this.end(new ClowderError('DB_REP_UNKNOWN_OUTCOME', detail))
    }
    if (!isDue) return
    if (!isMember) for (const { id } of this.local.voters) this.local.introduce(id, 'question')
    else if (masterId !== undefined) this.local.send(masterId, { type: 'leave', version: list?.version ?? 0 })
  }

  /** An older release would refuse the message. It learns of the new master as after any election. */
  private tell(end: number): void {
    const { token, acknowledged } = this.master
    const message: Draft = { type: 'handOver', token, successor: this.plan.successor, end, acknowledged }
    for (const { id } of this.local.members) if (this.peers.knowsMembership(id)) this.local.send(id, message)
  }

  private end(error?: ClowderError): void {
    if (this.isOver) return
    this.phase = 'over'
    this.local.storage.holdCommits(false)
    this.plan.done(error)
  }
}
