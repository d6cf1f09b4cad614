import type { BackendFeed, BackendFeeds, BackendTransaction, FeedRequest, PlaceStore } from '../../api/backend.js'
import { notGivenYet } from '../../api/local/feed.js'
import type { StoredCommit } from '../../engine/feed/log-follower.js'
import type { StoredBytes } from '../../engine/feed/logged-changes.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import type { SessionClient } from './client.js'
import { remoteTxnOf } from './operation.js'
import { isLoss, query, type Answer, type Exchange, type Query } from './session.js'

/** The change feeds of one handle on another process's engine. */
export class RemoteFeeds implements BackendFeeds {
  private readonly client: SessionClient
  private readonly numberOf: (descriptor: Descriptor) => number
  private readonly feeds = new Set<RemoteFeed>()

  constructor(client: SessionClient, numberOf: (descriptor: Descriptor) => number) {
    this.client = client
    this.numberOf = numberOf
  }

  position(): Promise<number> {
    return this.client.ask(query('position', this.client.handle))
  }

  isOn(descriptor: Descriptor): Promise<boolean> {
    return this.client.ask(query('isFeedOn', this.numberOf(descriptor)))
  }

  turn(descriptor: Descriptor, isOn: boolean): Promise<void> {
    return this.client.ask(query('turnFeed', this.numberOf(descriptor), isOn))
  }

  open(request: FeedRequest, storePlace: PlaceStore = (...args) => this.storePlace(...args)): BackendFeed {
    return new RemoteFeed(this.client, request, storePlace, this.feeds)
  }

  removeConsumer(name: string): Promise<boolean> {
    return this.client.ask(query('removeConsumer', this.client.handle, name))
  }

  async storePlace(consumer: string, position: number, given: BackendTransaction | undefined): Promise<void> {
    const { client } = this
    const txn = remoteTxnOf(given)
    const storing = query('acknowledge', client.handle, txn?.number ?? 0, consumer, position)
    function* inTransaction(): Exchange<Answer> {
      return yield txn!.own(storing, true)
    }
    await (txn ? txn.run(inTransaction()) : client.scope.track(client.loneWrites.run(() => client.ask(storing))))
  }

  closeAll(): void {
    for (const feed of this.feeds) feed.close()
  }
}

const storedOf = (part: Buffer | undefined): StoredBytes | undefined => part && [part, 0, part.length]

/** When its server is lost, it opens a feed on the next one, just after the last commit that it has given. */
class RemoteFeed implements BackendFeed {
  readonly descriptors: Promise<Descriptor[]>
  private readonly client: SessionClient
  private readonly request: FeedRequest
  private readonly storePlace: PlaceStore
  private readonly feeds: Set<RemoteFeed>
  private number = 0
  private generation = 0
  private openedAt: number | undefined = undefined
  private given: number | undefined = undefined
  private isClosed = false

  constructor(client: SessionClient, request: FeedRequest, storePlace: PlaceStore, feeds: Set<RemoteFeed>) {
    this.client = client
    this.request = request
    this.storePlace = storePlace
    this.feeds = feeds
    client.scope.checkOpen()
    // It starts at this call, and an answer that is lost must not move that.
    client.session.runSync(this.opening())
    feeds.add(this)
    this.descriptors = client.scope.track(client.session.run(this.starting()))
    // Its first reader gets the error.
    this.descriptors.catch(() => this.close())
  }

  async read(): Promise<StoredCommit[]> {
    try {
      return await this.client.session.run(this.reading())
    } catch (error) {
      if (this.isClosed) return []
      throw error
    }
  }

  async acknowledge(position: number, txn: BackendTransaction | undefined): Promise<void> {
    if (this.given === undefined) await this.descriptors
    if (position > this.given!) throw notGivenYet(position)
    return this.storePlace(this.request.consumer!, position, txn)
  }

  close(): void {
    if (this.isClosed) return
    this.isClosed = true
    this.feeds.delete(this)
    this.release()
  }

  private release(): void {
    this.client.session.tell(query('release', this.number).on(this.generation))
  }

  private *opening(): Exchange<void> {
    const { session, handle } = this.client
    const number = session.takeNumbers()
    const request = { ...this.request, openedAt: this.openedAt, resumeAt: this.given }
    const { result, generation } = yield query('openFeed', number, handle, request)
    this.openedAt ??= result as number
    this.number = number
    this.generation = generation
    if (this.isClosed) this.release()
  }

  private *starting(): Exchange<Descriptor[]> {
    const [descriptors, given] = (yield* this.asking(() => query('startFeed', this.number))).result as [[], number]
    this.given = given
    return descriptors
  }

  private *reading(): Exchange<StoredCommit[]> {
    if (this.isClosed) return []
    const { result, parts } = yield* this.asking(() => query('readFeed', this.number))
    let at = 0
    const commits = (result as Array<[number, number[]]>).map(([end, databases]) => ({
      end,
      changes: databases.map((database) => ({
        database,
        key: storedOf(parts[at++])!,
        value: storedOf(parts[at++]),
        previous: storedOf(parts[at++]),
      })),
    }))
    this.given = commits.at(-1)?.end ?? this.given
    return commits
  }

  private *asking(queryOf: () => Query): Exchange<Answer> {
    for (;;) {
      try {
        return yield queryOf().on(this.generation)
      } catch (error) {
        if (!isLoss(error) || this.isClosed) throw error
      }
      yield* this.opening()
    }
  }
}
