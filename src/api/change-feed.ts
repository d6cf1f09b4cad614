import { invalid } from '../common/errors.js'
import { checkAcknowledgeOptions } from '../common/options/options.js'
import { decodePosition, encodePosition } from '../common/position.js'
import { Serial } from '../common/serial.js'
import type { StoredCommit } from '../engine/feed/log-follower.js'
import type { BackendFeed, BackendFeeds, FeedRequest } from './backend.js'
import type { HandleScope } from './handle-scope.js'
import { transactionOf } from './open-database.js'
import { RecordCodec } from './record-codec.js'
import type { ChangeFeed, Commit, InTxn, Position } from './types/index.js'

const DONE: IteratorReturnResult<undefined> = { done: true, value: undefined }

/** What callers hold of a change feed. An error ends it, as it does a generator. */
export class ChangeFeedHandle implements ChangeFeed {
  readonly #scope: HandleScope
  readonly #request: FeedRequest
  readonly #feed: BackendFeed
  readonly #signal: AbortSignal | undefined
  readonly #calls = new Serial()
  readonly #onAbort = (): void => this.#feed.close()
  #codecs: RecordCodec[] | undefined = undefined
  #commits: StoredCommit[] = []
  #taken = 0
  #isEnded = false

  constructor(scope: HandleScope, feeds: BackendFeeds, request: FeedRequest, signal: AbortSignal | undefined) {
    signal?.throwIfAborted()
    this.#scope = scope
    this.#request = request
    this.#feed = feeds.open(request)
    this.#signal = signal
    signal?.addEventListener('abort', this.#onAbort)
  }

  next(): Promise<IteratorResult<Commit, undefined>> {
    return this.#calls.run(() => this.#next())
  }

  async return(): Promise<IteratorResult<Commit, undefined>> {
    this.#end()
    // A new consumer is stored, or its refusal has gone unseen, by the time that this resolves.
    await this.#feed.descriptors.catch(() => undefined)
    return DONE
  }

  async acknowledge(position: Position, options?: InTxn): Promise<void> {
    const txn = transactionOf(this.#scope, checkAcknowledgeOptions(options))
    if (this.#request.consumer === undefined) {
      throw invalid('acknowledge stores the place of a consumer, and this feed has none. Pass { consumer } to changes.')
    }
    this.#scope.checkWritable()
    txn?.scope.checkWritable()
    return this.#feed.acknowledge(decodePosition(position, "acknowledge's argument"), txn)
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return()
  }

  async #next(): Promise<IteratorResult<Commit, undefined>> {
    if (this.#isEnded) return DONE
    try {
      if (this.#taken === this.#commits.length) await this.#refill()
      this.#signal?.throwIfAborted()
      if (this.#taken < this.#commits.length && !this.#isEnded && !this.#scope.isClosed) {
        return { done: false, value: this.#decode(this.#commits[this.#taken++]) }
      }
    } catch (error) {
      this.#end()
      throw error
    }
    this.#end()
    return DONE
  }

  async #refill(): Promise<void> {
    this.#codecs ??= (await this.#feed.descriptors).map((descriptor) => new RecordCodec(descriptor, false))
    this.#commits = []
    this.#taken = 0
    this.#commits = await this.#feed.read()
  }

  #decode({ end, changes }: StoredCommit): Commit {
    return {
      position: encodePosition(end),
      changes: changes.map(({ database, key, value, previous }) => {
        const { keys, values } = this.#codecs![database]
        return {
          database: this.#request.databases[database],
          key: keys.decode(...key),
          value: value && values.decode(...value),
          previous: previous && values.decode(...previous),
        }
      }),
    }
  }

  #end(): void {
    this.#isEnded = true
    this.#commits = []
    this.#signal?.removeEventListener('abort', this.#onAbort)
    this.#feed.close()
  }
}
