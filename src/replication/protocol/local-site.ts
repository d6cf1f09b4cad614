import { FEATURES } from '../../common/features.js'
import { BLANK_TOKEN, type History, isBehind, originOf, type Tip, tipOf } from './history.js'
import type { Draft, Message, MessageType, SiteInfo } from './messages.js'
import type { SiteState, SiteStorage } from './site-storage.js'

export type AckPolicy = 'none' | 'one' | 'quorum' | 'all'

export interface Settings {
  /** Whether the site holds elections by itself, as under the manager. */
  managed: boolean
  priority: number
  autoInit: boolean
  acks: AckPolicy
  /** The group's size, or 0 while it is unknown. */
  sites: number
  cdata: Uint8Array
  /** Under the manager: this site's id, and those of all the sites in ascending order. */
  id?: number
  members?: readonly number[]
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
  }

  get state(): Readonly<SiteState> {
    return this.current
  }

  get timing(): Timing {
    return this.settings.managed ? MANAGED_TIMING : BASE_TIMING
  }

  get majority(): number {
    return Math.floor(this.settings.sites / 2) + 1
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
  }

  /** For a history that reaches the disk together with a copy. */
  replaceHistory(history: History, install: (state: SiteState) => void): void {
    const state = { ...this.current, history }
    install(state)
    this.current = state
  }

  send(to: number, draft: Draft, route?: Route): void {
    if (this.settings.members && OPENING_TYPES.has(draft.type)) this.introduce(to, 'notice')
    this.host.send(to, { ...draft, generation: this.current.generation }, route)
  }

  introduce(to: number, purpose: SiteInfo['purpose']): void {
    this.send(to, { type: 'siteInfo', purpose, features: FEATURES, members: this.settings.members })
  }

  /** Raft's election restriction: a majority holds each acknowledged commit, so every winner does. */
  acceptsLog(candidate: Tip): boolean {
    return !isBehind(candidate, this.tip)
  }

  /** One vote in a generation, so that it has one winner. */
  isFreeToVote(ballot: number): boolean {
    return this.current.vote === 0 || this.current.vote === ballot
  }
}
