import type { FeedRequest } from '../../api/backend.js'
import { checkName } from '../../api/environment.js'
import type { LocalFeed } from '../../api/local/feed.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { checkFeedable } from '../../engine/feed/feed-switch.js'
import type { StoredBytes } from '../../engine/feed/logged-changes.js'
import { malformed } from '../frames.js'
import type { ServedObject } from './objects.js'
import type { Calls } from './session.js'

const checkFeedRequest = optionsChecker<FeedRequest>(
  'changes',
  {
    databases: is.strings,
    after: is.integer(0),
    until: is.count,
    consumer: is.string,
    maxCommitBytes: is.count,
    openedAt: is.integer(0),
    resumeAt: is.integer(0),
  },
  ['databases', 'until', 'maxCommitBytes'],
)

class ServedFeed implements ServedObject {
  readonly feed: LocalFeed
  isReading = false

  constructor(feed: LocalFeed) {
    this.feed = feed
  }

  release(): void {
    this.feed.close()
  }
}

const partOf = (stored: StoredBytes | undefined): Buffer | undefined => stored?.[0].subarray(stored[1], stored[2])

export const FEED_CALLS: Calls = {
  position(session, _, handle) {
    const { feeds, scope } = session.backend(handle)
    return scope.track(feeds.position())
  },

  isFeedOn(session, _, number) {
    const { handle, descriptor } = session.database(number)
    return handle.backend.feeds.isOn(descriptor)
  },

  turnFeed(session, _, number, isOn) {
    const { handle, descriptor } = session.database(number)
    if (isOn) checkFeedable(descriptor.name, descriptor)
    return handle.backend.feeds.turn(descriptor, isOn)
  },

  /** The answer is where the log ended at this call. */
  openFeed(session, _, number, handle, given) {
    const request = checkFeedRequest(given)
    for (const name of request.databases) checkName(name)
    if (request.consumer !== undefined) checkName(request.consumer, 'consumer')
    session.checkRoom(number)
    return session.add(number, new ServedFeed(session.backend(handle).feeds.open(request))).feed.openedAt
  },

  /** The answer is its databases, and the position after which it reads. */
  async startFeed(session, _, number) {
    const { feed } = session.find(number, ServedFeed)
    return [await feed.descriptors, feed.given]
  },

  /** Each commit is its position and its changes' databases. Each change has three parts: key, value and previous. */
  async readFeed(session, request, number) {
    const served = session.find(number, ServedFeed)
    if (served.isReading) throw malformed('a feed is read twice at once')
    served.isReading = true
    try {
      await served.feed.descriptors
      const commits = await served.feed.read()
      const changes = commits.flatMap((commit) => commit.changes)
      request.answer(
        commits.map(({ end, changes }) => [end, changes.map((change) => change.database)]),
        changes.flatMap(({ key, value, previous }) => [partOf(key), partOf(value), partOf(previous)]),
      )
    } finally {
      served.isReading = false
    }
  },

  /** It needs no receipt, since a place never moves back. */
  acknowledge(session, request, handle, txn, consumer, position) {
    const { feeds, client } = session.backend(handle)
    if (position > client.engine.log.end) throw malformed('a position is past the end of the log')
    return feeds.storePlace(checkName(consumer, 'consumer'), position, session.activeFor(request, txn))
  },

  removeConsumer: async (session, { isRepeat }, handle, name) =>
    (await session.backend(handle).feeds.removeConsumer(checkName(name, 'consumer'))) || isRepeat,
}
