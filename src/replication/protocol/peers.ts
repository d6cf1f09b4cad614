import { FEATURES } from '../../common/features.js'
import type { LocalSite } from './local-site.js'
import { EID_BROADCAST, type Message } from './messages.js'

/** Without a list of members, a site that has been silent for so long is taken to have left. */
const DEPARTED_MS = 10_000

interface Peer {
  /** Undefined until it has said. Release 0.1.0 never does. */
  features: readonly string[] | undefined
  heardMs: number
  /** Whether its last message was a `siteInfo`. */
  hasJustIntroduced: boolean
  listsOtherMembers: boolean
}

/** The features that every site knows, and one site that knows fewer than this one, if its id is known. */
export interface Survey {
  features: string[]
  lacking: number | undefined
}

/**
 * What the other sites have said about themselves: which features they know, and whom they count as members.
 *
 * Under the manager a `siteInfo` goes ahead of every message that could start a relationship; see `LocalSite.send`.
 * With an application's own transport, sites send one only when a master is about to use a feature for the first time.
 */
export class Peers {
  private readonly local: LocalSite
  private readonly peers = new Map<number, Peer>()
  private surveyEndsMs = 0
  private askAtMs = Infinity

  constructor(local: LocalSite) {
    this.local = local
  }

  get deadlineMs(): number {
    return this.askAtMs
  }

  /** Undefined unless a survey is under way. */
  get survey(): Survey | undefined {
    if (this.surveyEndsMs === 0 || this.local.host.nowMs() >= this.surveyEndsMs) return undefined
    const ids = this.otherSites()
    const isComplete = ids.length >= this.local.settings.sites - 1
    const knows = (id: number, feature: string): boolean => this.peers.get(id)?.features?.includes(feature) ?? false
    return {
      features: FEATURES.filter((feature) => isComplete && ids.every((id) => knows(id, feature))),
      lacking: ids.find((id) => !FEATURES.every((feature) => knows(id, feature))),
    }
  }

  /** Asks the other sites for their features, again and again until all have answered or the time is over. */
  startSurvey(durationMs: number): void {
    const nowMs = this.local.host.nowMs()
    this.surveyEndsMs = nowMs + durationMs
    this.askAtMs = Math.min(this.askAtMs, nowMs)
    this.tick()
  }

  tick(): void {
    const { host, timing } = this.local
    if (host.nowMs() < this.askAtMs) return
    const isWanted = (this.survey?.features.length ?? Infinity) < FEATURES.length
    this.askAtMs = isWanted ? host.nowMs() + timing.heartbeatMs : Infinity
    if (isWanted) this.local.introduce(EID_BROADCAST, 'question')
  }

  /** Notes a message. False if it must be dropped, because its sender's majorities need not overlap this site's. */
  admit(from: number, message: Message): boolean {
    const peer = this.peerOf(from)
    peer.heardMs = this.local.host.nowMs()
    if (message.type === 'siteInfo') this.receiveInfo(from, peer, message)
    // A site starts with one of these two. Sent with no introduction, it may come from an older release than before.
    else if (!peer.hasJustIntroduced && (message.type === 'hello' || message.type === 'call')) peer.features = undefined
    peer.hasJustIntroduced = message.type === 'siteInfo'
    return !peer.listsOtherMembers
  }

  /** The site may come back with another list. On a new connection its `siteInfo` comes first. */
  disconnected(id: number): void {
    const peer = this.peers.get(id)
    if (peer) peer.listsOtherMembers = false
  }

  private receiveInfo(from: number, peer: Peer, { features, members, purpose }: Message<'siteInfo'>): void {
    const { host, settings } = this.local
    const own = settings.members
    const differs = own !== undefined && members !== undefined && own.join() !== members.join()
    if (differs) host.report({ type: 'membersDiffer', id: from, own, theirs: members })
    peer.features = features
    peer.listsOtherMembers = differs
    if (purpose === 'question' || (differs && purpose === 'notice')) this.local.introduce(from, 'answer')
  }

  private otherSites(): number[] {
    const { host, settings } = this.local
    if (settings.members) return settings.members.filter((id) => id !== settings.id)
    const latestFirst = [...this.peers].sort(([, a], [, b]) => b.heardMs - a.heardMs)
    return latestFirst
      .filter(([, { heardMs }], index) => index < settings.sites - 1 || host.nowMs() < heardMs + DEPARTED_MS)
      .map(([id]) => id)
  }

  private peerOf(id: number): Peer {
    let peer = this.peers.get(id)
    if (!peer) {
      peer = { features: undefined, heardMs: 0, hasJustIntroduced: false, listsOtherMembers: false }
      this.peers.set(id, peer)
    }
    return peer
  }
}
