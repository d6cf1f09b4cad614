import type { LocalSite } from './local-site.js'
import { CopyFetch } from './copy-fetch.js'
import { type History, isBehind, isPrefix, lastTerm, sharedEnd, tipOf } from './history.js'
import { LogFetch } from './log-fetch.js'
import { type Message, NOWHERE } from './messages.js'

/** A site to catch up with: the master or, in an election, a site that has a better log but may not win. */
export interface Source {
  id: number
  isMaster: boolean
  history: History
  end: number
}

/**
 * Makes this site's log equal to its source's: by appending if it is a prefix, and otherwise by fetching a copy,
 * which leaves out what the two sites still have in common.
 *
 * Applied records cannot be taken back, so there is no truncation. While a copy is on its way the site keeps its
 * old log, votes by it, and acknowledges nothing. The copy replaces it only when whole and not behind it. A site's
 * tip thus never moves back past what it has acknowledged, which is all that Raft's safety argument asks of it.
 */
export class Follower {
  readonly source: Source
  readonly token: number
  heardMs: number
  isCaughtUp = false
  /** As far as this site has heard. */
  sourceEnd: number
  /** For the successor in a handover: where the master's log ends. */
  takeOverAt = Infinity
  private readonly local: LocalSite
  private readonly beforeInstall: () => void
  /** At most one of the two is set; neither, if a copy is needed and `autoInit` forbids it. */
  private log: LogFetch | undefined = undefined
  private copy: CopyFetch | undefined = undefined
  private acknowledged = 0
  private owesAck = true
  private owesPermanent = false
  private owesSync = false

  constructor(local: LocalSite, source: Source, beforeInstall: () => void) {
    this.local = local
    this.source = source
    this.token = lastTerm(source.history).token
    this.heardMs = local.host.nowMs()
    this.sourceEnd = source.end
    this.beforeInstall = beforeInstall
    this.begin()
  }

  get deadlineMs(): number {
    return (this.log ?? this.copy)?.deadlineMs ?? Infinity
  }

  /** Whether this site's log is a prefix of its source's. */
  get isAppending(): boolean {
    return this.log !== undefined
  }

  /** Takes in the positions that every message of the master carries. */
  hear(end: number, acknowledged: number): void {
    this.heardMs = this.local.host.nowMs()
    this.acknowledged = Math.max(this.acknowledged, acknowledged)
    this.owesAck = true
    this.sourceEnd = Math.max(this.sourceEnd, end)
    this.log?.expect(end)
  }

  /** One with no news shows a lull: time to sync the records after the last commit, which the master counts too. */
  noteHeartbeat(acknowledged: number): void {
    this.owesSync ||= acknowledged <= this.acknowledged
  }

  receiveRecords(chunk: Message<'log' | 'fill'>): void {
    if (chunk.token !== this.token) return
    const before = this.log?.permanent
    if (this.log?.receive(chunk)) {
      this.owesAck = true
      this.owesPermanent ||= chunk.permanent > 0 || this.log.permanent !== before
    } else if (chunk.permanent > 0) this.local.host.report({ type: 'NOTPERM', position: chunk.permanent })
  }

  receiveLogGone(from: number, message: Message<'logGone'>): void {
    const isCurrent = message.token === this.token && message.from === this.local.storage.logEnd()
    if (this.log && from === this.source.id && isCurrent) this.needCopy('OUTDATED')
  }

  receiveCopy(message: Message<'copyPiece' | 'copyEnd' | 'copyLost'>): void {
    const copy = this.copy
    if (message.copy !== copy?.id) return
    if (message.type === 'copyLost') return this.needCopy('OUTDATED')
    const closing = copy.receive(message)
    if (copy.writer.isSpoilt()) this.needCopy('OUTDATED')
    else if (closing) this.install(copy, closing)
  }

  /** Ends a batch of messages with one sync and one ack. */
  endBatch(): void {
    const { storage, host } = this.local
    if (this.owesPermanent && this.log) {
      if (storage.durableEnd() <= this.log.permanent) storage.sync()
      host.report({ type: 'ISPERM', position: this.log.permanent })
    }
    if (this.owesSync && this.log && storage.durableEnd() < storage.logEnd()) storage.sync()
    if (this.owesAck && this.source.isMaster) this.ack()
    this.owesAck = this.owesPermanent = this.owesSync = false
    if (!this.log) return
    storage.acknowledge(Math.min(this.acknowledged, storage.logEnd()))
    // Until a new master has had one record acknowledged, it cannot say how much of the log readers may see.
    const isReadable = this.acknowledged > 0 || !this.source.isMaster
    if (!this.isCaughtUp && isReadable && storage.logEnd() >= this.source.end) {
      this.isCaughtUp = true
      if (this.source.isMaster) host.report({ type: 'STARTUPDONE' })
    }
  }

  tick(): void {
    this.log?.tick()
    this.copy?.tick()
  }

  stop(): void {
    this.copy?.release()
    this.copy?.writer.discard()
    this.log = this.copy = undefined
  }

  private begin(): void {
    const { storage, state } = this.local
    const { id, history, end } = this.source
    if (!isPrefix(state.history, storage.logEnd(), history)) return this.needCopy('JOIN_FAILURE')
    if (lastTerm(state.history).token !== this.token) this.local.save({ history })
    this.log = new LogFetch(this.local, id, this.token, end)
  }

  private needCopy(reason: 'OUTDATED' | 'JOIN_FAILURE'): void {
    this.stop()
    this.isCaughtUp = false
    const { host, settings, state, storage } = this.local
    const { id, history, isMaster } = this.source
    if (!settings.autoInit) return isMaster ? host.report({ type: reason }) : undefined
    const shared = sharedEnd(state.history, storage.logEnd(), history, this.sourceEnd)
    this.copy = new CopyFetch(this.local, id, this.token, shared)
  }

  private install(copy: CopyFetch, { history, end }: Message<'copyEnd'>): void {
    const own = this.local.tip
    const copied = tipOf(history, end)
    // If two masters were started by hand in one generation, neither log is the later one. The master that is still
    // running wins.
    const isRival = this.source.isMaster && copied.tipGeneration === own.tipGeneration && !this.sharesTerm()
    if (lastTerm(history).token !== this.token || (isBehind(copied, own) && !isRival)) return this.needCopy('OUTDATED')
    this.copy = undefined
    this.beforeInstall()
    this.local.replaceHistory(history, (state) => copy.writer.install(state))
    this.owesAck = true
    this.begin()
  }

  private sharesTerm(): boolean {
    return lastTerm(this.local.state.history).token === this.token
  }

  /**
   * Without a matching log, the ack says only that the site is alive, and from where it will need log after its copy.
   */
  private ack(): void {
    const { storage } = this.local
    const durable = this.log ? storage.durableEnd() : 0
    const needs = this.log ? durable : this.copy ? this.source.end : NOWHERE
    const oldestVisible = this.log ? storage.oldestVisible() : NOWHERE
    this.local.send(this.source.id, { type: 'ack', token: this.token, durable, needs, oldestVisible })
  }
}
