import { invalid } from '../../common/errors.js'
import { encodePosition } from '../../common/position.js'
import { quote } from '../../common/printable.js'
import { noSuchDatabase } from '../../engine/catalog.js'
import { checkPosition } from '../../engine/feed/commit-scanner.js'
import type { Consumers } from '../../engine/feed/consumers.js'
import type { Finality } from '../../engine/feed/finality.js'
import { LogFollower, type StoredCommit } from '../../engine/feed/log-follower.js'
import { FeedSources, type FeedSource } from '../../engine/feed/logged-changes.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Interrupt } from '../../runtime/memory/driver.js'
import { Procedure, repeatable, type Outcome } from '../../runtime/memory/wait.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import type { BackendFeed, BackendTransaction, FeedRequest, PlaceStore } from '../backend.js'
import type { ActiveTxn } from './active-txn.js'
import type { EngineClient } from './engine-client.js'

const CLOSED = Symbol('closed')

export const notGivenYet = (position: number): Error =>
  invalid(`the feed has not come to ${encodePosition(position)} yet. Acknowledge a commit that it has given.`)

/** What the feeds of one handle share. */
export interface FeedHost {
  readonly client: EngineClient
  readonly finality: Finality
  readonly consumers: Consumers
  /** Those that are open. */
  readonly feeds: Set<{ close(): void }>
  startOf(descriptor: Descriptor): Promise<{ start: number; treeId: number }>
  write<T>(active: ActiveTxn | undefined, work: (txn: Txn) => Outcome<T>): Promise<T>
}

/** One open feed: it holds its log, follows it, and keeps its consumer's place. */
export class LocalFeed implements BackendFeed, Interrupt {
  readonly descriptors: Promise<Descriptor[]>
  /** These two make it the interrupt of its own waits. */
  aborted = false
  readonly reason = CLOSED
  /** Where the log ended when it was opened. */
  readonly openedAt: number
  private readonly host: FeedHost
  private readonly storePlace: PlaceStore
  private readonly request: FeedRequest
  private follower: LogFollower | undefined = undefined
  /** The position of the last commit that it has given, or where it started. */
  given = 0
  /** Where it was when it last thought of moving its consumer's place. */
  private skippedTo = 0

  constructor(host: FeedHost, request: FeedRequest, storePlace: PlaceStore) {
    const { client, finality } = host
    this.host = host
    this.request = request
    this.storePlace = storePlace
    const now = client.step(() => {
      const after = request.openedAt ?? finality.visibleEnd()
      client.engine.retention.holdForFeed(this, request.resumeAt ?? request.after ?? after)
      return { after, safeAfter: Math.min(after, finality.groupsEnd), lineage: client.engine.group.lineage }
    })
    this.openedAt = now.after
    host.feeds.add(this)
    this.descriptors = client.scope.track(this.start(now))
    // Its first reader gets the error.
    this.descriptors.catch(() => this.close())
  }

  async read(): Promise<StoredCommit[]> {
    const { client } = this.host
    const { until } = this.request
    const follower = this.follower!
    try {
      while (!this.aborted && follower.position < until) {
        const next = repeatable(() => new Procedure(follower.next(until)))
        const commits = await client.scope.track(client.await(next, this))
        if (this.aborted) break
        client.engine.retention.holdForFeed(this, follower.position)
        const turn = client.engine.driver.turnIfDue(1 + commits.length)
        if (turn) await turn
        if (commits.length > 0) {
          this.given = commits[commits.length - 1].end
          return commits
        }
        this.skipOtherLog(follower.position)
      }
    } catch (error) {
      if (error !== CLOSED) throw error
    }
    return []
  }

  async acknowledge(position: number, active: BackendTransaction | undefined): Promise<void> {
    if (!this.follower) await this.descriptors
    if (position > this.given) throw notGivenYet(position)
    await this.storePlace(this.request.consumer!, position, active)
  }

  close(): void {
    if (this.aborted) return
    const { client, feeds } = this.host
    this.aborted = true
    feeds.delete(this)
    client.engine.retention.holdForFeed(this, 0)
    client.engine.driver.sleeper.pollSoon()
  }

  private async start(now: { after: number; safeAfter: number; lineage: number }): Promise<Descriptor[]> {
    const { client, finality } = this.host
    const { databases, maxCommitBytes } = this.request
    const descriptors = []
    const list: FeedSource[] = []
    for (const name of databases) {
      const descriptor = await client.membership.ask('transaction', 'openDatabase', name, undefined, 0)
      if (!descriptor) throw noSuchDatabase(name)
      const { start, treeId } = await this.host.startOf(descriptor)
      if (start === 0) throw invalid(`${quote(name)} has no change feed. Open it with { changeFeed: true } first.`)
      descriptors.push(JSON.parse(JSON.stringify(descriptor)) as Descriptor)
      list.push({ name, fileId: descriptor.fileId, treeId, start })
    }
    const after = this.request.resumeAt ?? (await this.placeConsumer(now.after)) ?? this.request.after
    const from = after === undefined ? now : { ...now, after, safeAfter: after }
    const sources = new FeedSources(list, maxCommitBytes)
    this.follower = new LogFollower(client.engine, finality, { ...from, sources, descriptors })
    this.given = this.skippedTo = from.after
    if (!this.aborted) client.engine.retention.holdForFeed(this, from.after)
    return descriptors
  }

  /** Returns where the consumer stands, after storing that if it is new or is given a place. */
  private async placeConsumer(now: number): Promise<number | undefined> {
    const { client, consumers } = this.host
    const { consumer: name, after } = this.request
    if (name === undefined) return undefined
    const stored = await client.await(repeatable(() => consumers.placeOf(name)))
    if (stored !== undefined && (after === undefined || after === stored)) return stored
    client.scope.checkWritable()
    return this.host.write(undefined, (txn) => {
      const { log } = client.engine
      // A place that cannot be read from must not replace one that can.
      if (after !== undefined) checkPosition(log, after)
      const place = after ?? consumers.placeOf(name, txn) ?? now
      consumers.store(txn, name, place)
      return place
    })
  }

  /**
   * A consumer whose databases are idle has nothing to acknowledge, and would fall behind the log of the others. So if
   * it has acknowledged all that it was given, its place moves on by itself. That write is later in the log than the
   * new place, so no crash or failover keeps the place and loses the log before it.
   */
  private skipOtherLog(position: number): void {
    const { host, given } = this
    const { engine, scope } = host.client
    const name = this.request.consumer
    if (name === undefined || position - this.skippedTo < engine.settings.logFileSize) return
    this.skippedTo = position
    if (scope.readOnly || !engine.group.mayWrite) return
    const skip = (txn: Txn): void => {
      const place = host.consumers.placeOf(name, txn) ?? 0
      if (place >= given && place < position) host.consumers.store(txn, name, position)
    }
    // It may wait for a transaction of the feed's own reader, so nothing waits for it. After a failure the next one
    // makes up.
    host.write(undefined, skip).catch(() => undefined)
  }
}
