import type {
  Backend,
  BackendDatabase,
  BackendFeeds,
  BackendLocks,
  BackendSequences,
  BackendStats,
  BackendTransaction,
  Beginning,
  EncodedLockRequest,
  PlaceStore,
} from '../../api/backend.js'
import type { HandleScope } from '../../api/handle-scope.js'
import type { DatabaseOptions, Profile, Replication, Statistics } from '../../api/types/index.js'
import { Bytes } from '../../common/bytes.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import { RoutedDatabase } from './database.js'
import { runsLocally, type Route } from './route.js'

/** The backend of a handle whose calls run now in this process and now in another. Its handles stay the same. */
export class RoutedBackend implements Backend {
  readonly scope: HandleScope
  readonly route: Route
  readonly locks: BackendLocks
  readonly feeds: BackendFeeds
  readonly statistics: Statistics
  readonly replication: Replication
  private release = (): Promise<void> => this.route.release()

  constructor(scope: HandleScope, route: Route, replication: Replication) {
    const statistics = (): Statistics => this.side(false).statistics
    this.scope = scope
    this.route = route
    this.locks = routedLocks(route)
    this.feeds = routedFeeds(route)
    this.replication = replication
    this.statistics = {
      register: (...args) => statistics().register(...args),
      get: (key) => statistics().get(key),
      entries: () => statistics().entries(),
      print: (key) => statistics().print(key),
      reset: (key) => statistics().reset(key),
    }
  }

  get local(): Backend | undefined {
    const { local } = this.route
    return local instanceof RoutedBackend ? local.local : local
  }

  get stats(): BackendStats {
    return this.side(false).stats
  }

  /** A site finds a database that exists without its master. */
  async findDatabase(name: string, creation?: DatabaseOptions): Promise<Descriptor | undefined> {
    const reader = this.side(false)
    if (!creation || this.route.isLocal(true) === this.route.isLocal(false)) return reader.findDatabase(name, creation)
    const found = await reader.findDatabase(name)
    if (found) return found
    const created = await this.side(true).findDatabase(name, creation)
    // The site's own answer comes when it is ready to read the database.
    return (await reader.findDatabase(name)) ?? created
  }

  listDatabases(): Promise<string[]> {
    return this.side(false).listDatabases()
  }

  removeDatabase(descriptor: Descriptor): Promise<void> {
    return this.side(true).removeDatabase(descriptor)
  }

  renameDatabase(descriptor: Descriptor, name: string): Promise<void> {
    return this.side(true).renameDatabase(descriptor, name)
  }

  database(descriptor: Descriptor, readOnly: boolean): BackendDatabase {
    return new RoutedDatabase(this.route, descriptor, readOnly)
  }

  /** They stay on the side where they were opened, since a block of numbers costs only one request. */
  findSequences(): Promise<BackendSequences | undefined> {
    return this.side(true).findSequences()
  }

  createSequences(): Promise<BackendSequences> {
    return this.side(true).createSequences()
  }

  movedSequences(): BackendSequences {
    return this.route.remote.sequences()
  }

  begin(beginning: Beginning): BackendTransaction {
    return this.sideOf(beginning).begin(beginning)
  }

  beginAttempt(beginning: Beginning, failed?: BackendTransaction): BackendTransaction | Promise<BackendTransaction> {
    const side = this.sideOf(beginning)
    return side.beginAttempt(beginning, this.ifOf(side, failed))
  }

  beginAttemptSync(beginning: Beginning, failed?: BackendTransaction): BackendTransaction {
    const side = this.sideOf(beginning)
    return side.beginAttemptSync(beginning, this.ifOf(side, failed))
  }

  recoverPrepared(): Promise<BackendTransaction[]> {
    return this.side(true).recoverPrepared()
  }

  flush(): Promise<void> {
    return this.side(true).flush()
  }

  checkpoint(): Promise<void> {
    return this.side(false).checkpoint()
  }

  backup(directory: string): Promise<void> {
    return this.side(false).backup(directory)
  }

  verify(): Promise<string[]> {
    return this.side(false).verify()
  }

  startProfile(withStacks: boolean): Promise<void> {
    return this.side(false).startProfile(withStacks)
  }

  stopProfile(): Promise<Profile> {
    return this.side(false).stopProfile()
  }

  /** For a backend that is put around this one, and must release the route after its own work. */
  takeRelease(): () => Promise<void> {
    const { release } = this
    this.release = async () => {}
    return release
  }

  /** The calls of either side may wait for the other's transactions, so both end theirs at once. */
  async close(): Promise<void> {
    const { route } = this
    const outcomes = await Promise.allSettled([route.usedRemote?.close(), route.local?.close()])
    await this.release()
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
  }

  private side(writes: boolean): Backend {
    return this.route.isLocal(writes) ? this.route.local! : this.route.remote
  }

  private sideOf({ parent }: Beginning): Backend {
    return runsLocally(this.route, parent, true) ? this.route.local! : this.route.remote
  }

  /** An attempt on the other side has nothing to pass on. */
  private ifOf(side: Backend, failed: BackendTransaction | undefined): BackendTransaction | undefined {
    return failed && runsLocally(this.route, failed, true) === (side === this.route.local) ? failed : undefined
  }
}

/** A locker stays on the side that made it, which knows if it has been lost. */
function routedLocks(route: Route): BackendLocks {
  const object = new Bytes()
  const sideOf = (locker: number, requests: EncodedLockRequest[] = []): BackendLocks => {
    if (!route.isLocal(true)) return route.remote.locks
    const known = route.usedRemote?.locks
    const putsLost = requests.some((request) => request.op === 'put' && known?.hasLost(request.lock))
    return known && (known.knows(locker) || putsLost) ? known : route.local!.locks
  }
  const withObject = (locks: BackendLocks): BackendLocks => {
    locks.object.assign(object)
    return locks
  }
  return {
    object,
    createLocker(name) {
      if (!route.isLocal(true)) return route.remote.locks.createLocker(name)
      const locker = route.local!.locks.createLocker(name)
      route.usedRemote?.locks.forget(locker)
      return locker
    },
    freeLocker: (locker) => sideOf(locker).freeLocker(locker),
    get: (locker, mode, options) => withObject(sideOf(locker)).get(locker, mode, options),
    getSync: (locker, mode, options) => withObject(sideOf(locker)).getSync(locker, mode, options),
    put: (lock) => sideOf(0, [{ op: 'put', lock }]).put(lock),
    vec: (locker, requests, options) => sideOf(locker, requests).vec(locker, requests, options),
    vecSync: (locker, requests, options) => sideOf(locker, requests).vecSync(locker, requests, options),
    detect: (policy) => sideOf(0).detect(policy),
  }
}

/** A feed is read on the side where it was opened, and stores its place wherever the write must go. */
function routedFeeds(route: Route): BackendFeeds {
  const side = (writes: boolean): BackendFeeds => (route.isLocal(writes) ? route.local! : route.remote).feeds
  const storePlace: PlaceStore = (consumer, position, txn) =>
    (runsLocally(route, txn, true) ? route.local! : route.remote).feeds.storePlace(consumer, position, txn)
  return {
    position: () => side(false).position(),
    isOn: (descriptor) => side(false).isOn(descriptor),
    turn: (descriptor, isOn) => side(true).turn(descriptor, isOn),
    open: (request, store = storePlace) => side(request.consumer !== undefined).open(request, store),
    storePlace,
    removeConsumer: (name) => side(true).removeConsumer(name),
  }
}
