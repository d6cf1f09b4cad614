import { FEATURES } from '../../common/features.js'
import type { LocalSite } from './local-site.js'
import { isOlder, type Stamp } from './members.js'
import { EID_BROADCAST, type Message } from './messages.js'

/** Without a list of members, a site that has been silent for so long is taken to have left. */
const DEPARTED_MS = 10_000
/** Clients have nothing else to say to each other, so each shows this often that it is there, and which list it has. */
const PRESENCE_MS = 1000
const CONNECTED_MS = 3 * PRESENCE_MS

interface Peer {
  /** What it last said about itself. Release 0.1.0 says nothing. */
  info: Message<'siteInfo'> | undefined
  heardMs: number
  /** Since when it has been sending messages with no `info`. */
  unexplainedSinceMs: number | undefined
  isLost: boolean
  /** Whether its last message was a `siteInfo` that can go ahead of another. */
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
  private presenceAtMs: number

  constructor(local: LocalSite) {
    this.local = local
    this.presenceAtMs = local.settings.members ? local.host.nowMs() + PRESENCE_MS : Infinity
  }

  get deadlineMs(): number {
    return Math.min(this.askAtMs, this.presenceAtMs)
  }

  /** Undefined unless a survey is under way. */
  get survey(): Survey | undefined {
    if (this.surveyEndsMs === 0 || this.local.host.nowMs() >= this.surveyEndsMs) return undefined
    const ids = this.otherSites()
    const isComplete = ids.length >= this.local.memberCount - 1
    const knows = (id: number, feature: string): boolean => this.knows(id, feature)
    return {
      features: FEATURES.filter((feature) => isComplete && ids.every((id) => knows(id, feature))),
      lacking: ids.find((id) => !FEATURES.every((feature) => knows(id, feature))),
    }
  }

  isConnected(id: number): boolean {
    const peer = this.peers.get(id)
    return peer !== undefined && !peer.isLost && this.local.host.nowMs() < peer.heardMs + CONNECTED_MS
  }

  /** Whether it has said that it can store a list of members, and take part in a handover. */
  knowsMembership(id: number): boolean {
    return this.knows(id, 'membership')
  }

  /** Whether it has been heard for so long that it would have said so. */
  isOlderRelease(id: number): boolean {
    const peer = this.peers.get(id)
    if (peer?.info) return !this.knowsMembership(id)
    return peer?.unexplainedSinceMs !== undefined && peer.heardMs > peer.unexplainedSinceMs + 2 * PRESENCE_MS
  }

  /** Whether it is being heard, and has yet to say anything about itself. */
  isUnexplained(id: number): boolean {
    return this.peers.get(id)?.info === undefined && this.isConnected(id)
  }

  /** For a site that is added, and may not be the one that had its id before. */
  forgetRelease(id: number): void {
    const peer = this.peers.get(id)
    if (peer) peer.unexplainedSinceMs = undefined
  }

  priorityOf(id: number): number | undefined {
    return this.peers.get(id)?.info?.priority
  }

  /** Whether it had stored this very list, and had not gone on to a later generation, when it last spoke of itself. */
  hasStored(id: number, list: Stamp): boolean {
    const info = this.peers.get(id)?.info
    return info?.generation === list.generation && !isOlder(info.stamp, list)
  }

  /** Whether a master has said that this list is settled. */
  saysSettled(list: Stamp): boolean {
    return [...this.peers].some(([id, { info }]) => info?.isSettled === true && this.hasStored(id, list))
  }

  /** Whether it has said, in this generation, that it is a master which takes writes. */
  isServing(id: number): boolean {
    const info = this.peers.get(id)?.info
    return info?.isServing === true && info.generation === this.local.state.generation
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
    if (host.nowMs() >= this.presenceAtMs) {
      this.presenceAtMs = host.nowMs() + PRESENCE_MS
      this.local.introduce(EID_BROADCAST, 'presence')
    }
    if (host.nowMs() < this.askAtMs) return
    const isWanted = (this.survey?.features.length ?? Infinity) < FEATURES.length
    this.askAtMs = isWanted ? host.nowMs() + timing.heartbeatMs : Infinity
    if (isWanted) this.local.introduce(EID_BROADCAST, 'question')
  }

  /** Notes a message. False if it must be dropped, because its sender's majorities need not overlap this site's. */
  admit(from: number, message: Message): boolean {
    const { local } = this
    const peer = this.peerOf(from)
    peer.heardMs = local.host.nowMs()
    peer.isLost = false
    if (message.type === 'siteInfo') this.receiveInfo(from, peer, message)
    // A site starts with one of these two. Sent with no introduction, it may come from an older release than before.
    else if (!peer.hasJustIntroduced && (message.type === 'hello' || message.type === 'call')) peer.info = undefined
    peer.hasJustIntroduced = message.type === 'siteInfo' && message.purpose !== 'presence'
    peer.unexplainedSinceMs = peer.info ? undefined : (peer.unexplainedSinceMs ?? peer.heardMs)
    if (!local.isMember(from) || !local.isMember(local.settings.id!)) return false
    return !peer.listsOtherMembers || local.list !== undefined
  }

  /** The site may come back with another list. On a new connection its `siteInfo` comes first. */
  disconnected(id: number): void {
    const peer = this.peers.get(id)
    if (peer) Object.assign(peer, { listsOtherMembers: false, isLost: true })
  }

  private receiveInfo(from: number, peer: Peer, info: Message<'siteInfo'>): void {
    const { host, list, settings } = this.local
    const { members, purpose, stamp } = info
    const own = list ? undefined : settings.members
    const differs = own !== undefined && members !== undefined && own.join() !== members.join()
    // A site that this one does not list may be waiting to be added. It is warned itself.
    if (differs && own.includes(from)) host.report({ type: 'membersDiffer', id: from, own, theirs: members })
    peer.info = info
    peer.listsOtherMembers = differs
    const lacksList = (members ?? stamp) !== undefined && isOlder(stamp, list)
    const isAsked = purpose === 'question' || (differs && purpose !== 'answer')
    if (lacksList || isAsked) this.local.introduce(from, 'answer')
    else if (settings.members && isOlder(list, stamp) && purpose === 'presence') this.local.introduce(from, 'question')
  }

  private knows(id: number, feature: string): boolean {
    return this.peers.get(id)?.info?.features.includes(feature) ?? false
  }

  private otherSites(): number[] {
    const { host, members, settings } = this.local
    if (settings.members) return members.map(({ id }) => id).filter((id) => id !== settings.id)
    const latestFirst = [...this.peers].sort(([, a], [, b]) => b.heardMs - a.heardMs)
    return latestFirst
      .filter(([, { heardMs }], index) => index < settings.sites - 1 || host.nowMs() < heardMs + DEPARTED_MS)
      .map(([id]) => id)
  }

  private peerOf(id: number): Peer {
    let peer = this.peers.get(id)
    if (!peer) {
      peer = {
        info: undefined,
        heardMs: 0,
        unexplainedSinceMs: undefined,
        isLost: false,
        hasJustIntroduced: false,
        listsOtherMembers: false,
      }
      this.peers.set(id, peer)
    }
    return peer
  }
}
