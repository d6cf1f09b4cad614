import type { ClowderError } from '../../common/errors.js'
import { FEATURES } from '../../common/features.js'
import { BLANK_TOKEN, type History, isBehind, originOf, type Tip, tipOf } from './history.js'
import { isOlder, majorityOf, type Member, type MemberList, type Stamp, stampOf } from './members.js'
import type { Draft, Message, MessageType, SiteInfo } from './messages.js'
import type { SiteState, SiteStorage } from './site-storage.js'

export type AckPolicy = 'none' | 'one' | 'quorum' | 'all'

/** Ends a request of the application. It does not call back into the protocol. */
export type Done = (error?: ClowderError) => void

export interface Settings {
  /** Whether the site holds elections by itself, as under the manager. */
  managed: boolean
  priority: number
  autoInit: boolean
  acks: AckPolicy
  /** The group's size, or 0 while it is unknown. */
  sites: number
  cdata: Uint8Array
  /** Under the manager: this site's id, and those of all the sites in ascending order. A stored list overrules them. */
  id?: number
  members?: readonly number[]
  addresses?: Readonly<Record<number, string>> | undefined
}

export interface Timing {
  /** The longest pause between a master's messages. */
  heartbeatMs: number
  /** A master that has been silent for so long counts as lost. */
  silenceMs: number
  /** A master steps down when it has not heard from a majority for so long. */
  isolationMs: number
}

const MANAGED_TIMING: Timing = { heartbeatMs: 100, silenceMs: 1000, isolationMs: 2000 }
/** An application's own transport may be slow, or costly to use. */
const BASE_TIMING: Timing = { heartbeatMs: 1000, silenceMs: 3000, isolationMs: 6000 }

/** The messages after which the receiver may follow, vote for or rely on the sender. All are rare. */
const OPENING_TYPES = new Set<MessageType>([
  'hello',
  'announce',
  'call',
  'poll',
  'pollGrant',
  'voteRequest',
  'vote',
  'offer',
])

/** What a site tells its application. The names are those of `processMessage`'s statuses where there is one. */
export type Report =
  | { type: 'IGNORE' | 'DUPMASTER' | 'HOLDELECTION' | 'STARTUPDONE' | 'OUTDATED' | 'JOIN_FAILURE' }
  | { type: 'ISPERM' | 'NOTPERM'; position: number }
  | { type: 'NEWMASTER'; id: number }
  | { type: 'NEWSITE'; id: number; cdata: Uint8Array }
  | { type: 'membersDiffer'; id: number; own: readonly number[]; theirs: readonly number[] }
  /** A list of members has been stored. */
  | { type: 'membersChanged' }
  /** `winner` is undefined when time ran out. */
  | { type: 'electionOver'; winner: number | 'self' | undefined }
  | { type: 'electionHeld' }
  | { type: 'rerequest' }

/** How a request may travel: a first one to any site that has the data, a repeated one only to the site named. */
export type Route = 'anywhere' | 'rerequest'

/** The world outside the protocol. None of these calls back into it. */
export interface Host {
  nowMs(): number
  /** Uniform in [0, 1), with at least 48 random bits. */
  random(): number
  requestWait(): { minMs: number; maxMs: number }
  /** The message may be lost, repeated, delayed or overtaken. */
  send(to: number, message: Message, route?: Route): void
  /** Whether so much is waiting to be sent that new log should wait. */
  isCongested(): boolean
  report(report: Report): void
}

/**
 * This site's settings, vote, storage and host, which all its roles share. Every change of state is on disk before
 * anything can act on it.
 */
export class LocalSite {
  readonly host: Host
  readonly storage: SiteStorage
  settings: Settings
  /** What a master tells the others about itself. */
  readonly claims = { isServing: false, isSettled: false }
  /** During a handover: the site that is to stand, the master if it has yet to say so, and how long to wait for them. */
  succession: { successor: number; giver: number | undefined; untilMs: number } | undefined = undefined
  /** Empty under the base API, where any site counts. */
  members: readonly Member[] = []
  voters: readonly Member[] = []
  private readonly byId = new Map<number, Member>()
  private current: SiteState

  constructor(host: Host, storage: SiteStorage, settings: Settings) {
    this.host = host
    this.storage = storage
    this.settings = settings
    const saved = storage.loadState()
    this.current = saved ?? {
      generation: 0,
      vote: 0,
      history: originOf(storage.isBlank() ? BLANK_TOKEN : this.token()),
    }
    if (!saved) storage.saveState(this.current)
    this.readMembers()
  }

  get state(): Readonly<SiteState> {
    return this.current
  }

  get timing(): Timing {
    return this.settings.managed ? MANAGED_TIMING : BASE_TIMING
  }

  get list(): MemberList | undefined {
    return this.settings.members && this.current.list
  }

  get voterCount(): number {
    return this.voters.length || this.settings.sites
  }

  get memberCount(): number {
    return this.members.length || this.settings.sites
  }

  get majority(): number {
    return majorityOf(this.voterCount)
  }

  /** 0 for a site that may not win. */
  get priority(): number {
    return this.isVoter(this.settings.id!) ? this.settings.priority : 0
  }

  isMember(id: number): boolean {
    return this.members.length === 0 || this.byId.has(id)
  }

  isVoter(id: number): boolean {
    return this.members.length === 0 || this.byId.get(id)?.isVoter === true
  }

  get tip(): Tip {
    return tipOf(this.current.history, this.storage.logEnd())
  }

  /** A random number that is never 0. */
  token(): number {
    return 1 + Math.floor(this.host.random() * 2 ** 48)
  }

  save(change: Partial<SiteState>): void {
    const state = { ...this.current, ...change }
    this.storage.saveState(state)
    this.current = state
    if (!change.list) return
    this.readMembers()
    this.host.report({ type: 'membersChanged' })
  }

  expectSuccessor(successor: number, patienceMs: number, giver?: number): void {
    this.succession = { successor, giver, untilMs: this.host.nowMs() + patienceMs }
  }

  /** For a history that reaches the disk together with a copy. */
  replaceHistory(history: History, install: (state: SiteState) => void): void {
    const state = { ...this.current, history }
    install(state)
    this.current = state
  }

  /** The draft becomes the message. */
  send(to: number, draft: Draft, route?: Route): void {
    if (this.settings.members && OPENING_TYPES.has(draft.type)) this.introduce(to, 'notice')
    const message = draft as Message
    message.generation = this.current.generation
    this.host.send(to, message, route)
  }

  introduce(to: number, purpose: SiteInfo['purpose']): void {
    const { list } = this
    const { id, members, priority, addresses } = this.settings
    if (!members) return this.send(to, { type: 'siteInfo', purpose, features: FEATURES })
    this.send(to, {
      type: 'siteInfo',
      purpose,
      features: FEATURES,
      members: list ? undefined : members,
      stamp: stampOf(list),
      list: purpose === 'presence' ? undefined : list,
      priority,
      address: this.byId.get(id!)?.address ?? addresses?.[id!],
      isServing: this.claims.isServing,
      isSettled: this.claims.isSettled,
    })
  }

  acceptsCandidate(candidate: Tip & { stamp?: Stamp | undefined }): boolean {
    return this.acceptsLog(candidate) && this.acceptsList(candidate.stamp)
  }

  /** Raft's election restriction: a majority holds each acknowledged commit, so every winner does. */
  acceptsLog(candidate: Tip): boolean {
    return !isBehind(candidate, this.tip)
  }

  /** A site that has missed a change of members may count on a majority which is none any more. */
  acceptsList(candidate: Stamp | undefined): boolean {
    return !isOlder(candidate, this.list)
  }

  /** One vote in a generation, so that it has one winner. */
  isFreeToVote(ballot: number): boolean {
    return this.current.vote === 0 || this.current.vote === ballot
  }

  private readMembers(): void {
    const { members: ids = [], addresses } = this.settings
    const listed: readonly Member[] = this.list?.members ?? ids.map((id) => ({ id, isVoter: true }))
    this.members = listed.map((member) => {
      const [stored, given] = [member.address, addresses?.[member.id]]
      return { ...member, address: addresses && (member.isAdded ? (stored ?? given) : (given ?? stored)) }
    })
    this.voters = this.members.filter(({ isVoter }) => isVoter)
    this.byId.clear()
    for (const member of this.members) this.byId.set(member.id, member)
  }
}
