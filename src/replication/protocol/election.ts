import type { LocalSite } from './local-site.js'
import { isBehind } from './history.js'
import { stampOf } from './members.js'
import { EID_BROADCAST, type Message } from './messages.js'

/**
 * Time for a live master to answer this site's call for an election, and for the other sites to send their own calls.
 */
const LISTEN_MS = 80
const JITTER_MS = 80
/** A site delays its candidacy by this much for each site that has a better claim. */
const DEFERENCE_MS = 120
/** Time for the answers to a ballot. It doubles after each failure, in case the network is slow. */
const MIN_BALLOT_MS = 150
const MAX_BALLOT_MS = 1200

/**
 * One site's search for a master, in rounds: call and listen, poll, then ask for votes. Only the last step
 * raises the generation, so a site that cannot reach a majority disturbs nobody when it returns.
 */
export class Election {
  readonly nonce: number
  readonly endsMs: number
  private readonly local: LocalSite
  private readonly rivals = new Map<number, Message<'call'>>()
  private readonly backers = new Set<number>()
  private phase: 'listening' | 'polling' | 'voting' = 'listening'
  private phaseEndsMs = 0
  private ballot = 0
  private ballotMs = MIN_BALLOT_MS

  constructor(local: LocalSite, timeoutMs: number) {
    this.local = local
    this.nonce = local.token()
    this.endsMs = local.host.nowMs() + timeoutMs
    local.host.report({ type: 'electionHeld' })
    this.call(EID_BROADCAST)
    this.listen()
  }

  get isWon(): boolean {
    return this.phase === 'voting' && this.hasMajority()
  }

  get deadlineMs(): number {
    return Math.min(this.endsMs, this.stepAtMs())
  }

  /** Gives up the current ballot, and leaves the others time for theirs. */
  listen(): void {
    const { host } = this.local
    this.phase = 'listening'
    this.phaseEndsMs = host.nowMs() + LISTEN_MS + host.random() * JITTER_MS
  }

  /** For the successor in a handover. The others are waiting for it, so it needs no poll. */
  standAtOnce(): void {
    this.ballot = this.local.token()
    this.ballotMs = MAX_BALLOT_MS
    this.stand()
  }

  receiveCall(from: number, call: Message<'call'>): void {
    const isNew = this.rivals.get(from)?.nonce !== call.nonce
    this.rivals.set(from, call)
    if (isNew) this.meet(from)
  }

  /**
   * A site has been heard from, so a majority may be reachable now. The long delays of an isolated site no longer
   * apply.
   */
  meet(id: number): void {
    this.call(id)
    this.ballotMs = MIN_BALLOT_MS
    if (this.phase === 'polling') this.listen()
  }

  receiveBacking(from: number, { type, ballot }: Message<'pollGrant' | 'vote'>): void {
    if (ballot !== this.ballot || this.phase !== (type === 'vote' ? 'voting' : 'polling')) return
    if (this.local.isVoter(from)) this.backers.add(from)
    this.standIfBacked()
  }

  tick(): void {
    if (this.local.host.nowMs() < this.stepAtMs()) return
    if (this.phase === 'listening') return this.poll()
    this.ballotMs = Math.min(MAX_BALLOT_MS, this.ballotMs * 2)
    this.call(EID_BROADCAST)
    this.listen()
  }

  private stepAtMs(): number {
    return this.phaseEndsMs + (this.phase === 'listening' ? this.rank() * DEFERENCE_MS : 0)
  }

  /** How many sites have a better log, or the same log and a higher priority. This is all that priority does. */
  private rank(): number {
    const { tip, priority } = this.local
    let rank = 0
    for (const rival of this.rivals.values()) {
      const isBetter = isBehind(tip, rival) || (!isBehind(rival, tip) && rival.priority > priority)
      if (rival.priority > 0 && isBetter) rank++
    }
    return rank
  }

  private call(to: number): void {
    const { priority, tip } = this.local
    this.local.send(to, { type: 'call', nonce: this.nonce, priority, ...tip })
  }

  private poll(): void {
    this.ballot = this.local.token()
    this.enter('polling')
    if (this.local.priority === 0) return
    this.canvass('poll')
    this.standIfBacked()
  }

  private standIfBacked(): void {
    if (this.phase === 'polling' && this.hasMajority()) this.stand()
  }

  private stand(): void {
    this.local.save({ generation: this.local.state.generation + 1, vote: this.ballot })
    this.enter('voting')
    this.canvass('voteRequest')
  }

  private canvass(type: 'poll' | 'voteRequest'): void {
    const { list, tip } = this.local
    this.local.send(EID_BROADCAST, { type, ballot: this.ballot, ...tip, stamp: stampOf(list) })
  }

  private enter(phase: 'polling' | 'voting'): void {
    this.phase = phase
    this.phaseEndsMs = this.local.host.nowMs() + this.ballotMs
    this.backers.clear()
  }

  private hasMajority(): boolean {
    return this.backers.size + 1 >= this.local.majority
  }
}
