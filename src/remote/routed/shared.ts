// `open` with `shared`, for a directory that another process owns.
import { once } from 'node:events'
import type { Backend } from '../../api/backend.js'
import { enterEnvironment, type Entered } from '../../api/entrance.js'
import { HandleScope } from '../../api/handle-scope.js'
import { LocalBackend } from '../../api/local/backend.js'
import type { ConfiguredOptions } from '../../common/options/db-config.js'
import { newInstance, type Settings } from '../../engine/settings.js'
import { DEFAULT_ACK_TIMEOUT_MS } from '../../replication/options.js'
import { RemoteBackend } from '../client/backend.js'
import { query, type Query } from '../client/session.js'
import { ThreadSession } from '../client/thread-session.js'
import { PATIENCE_IN_ACK_TIMEOUTS } from '../protocol.js'
import { RoutedBackend } from './backend.js'
import { forwardingFrom } from './forwarding.js'
import type { Route } from './route.js'

const ANSWER_TIMEOUT_MS = 20_000

const sharings = new Map<string, Sharing>()

/** One thread's use of a directory that another process owned when the thread opened it. */
class Sharing {
  readonly thread: ThreadSession
  /** Set once this process is the owner, and this thread has joined its engine. */
  entered: Entered | undefined = undefined
  handles = 0
  private readonly settings: Settings
  private entering: Promise<void> | undefined = undefined
  private readonly closing = new AbortController()

  constructor(settings: Settings, firstTimeoutMs: number) {
    this.settings = settings
    this.thread = new ThreadSession({ owner: settings, firstTimeoutMs })
    this.thread.session.onEvent.add((event, isOwnProcess) => {
      if (event === 'connected' && isOwnProcess) this.entering ??= this.enter()
    })
  }

  /** Once it has joined the engine, the thread may be blocked for good and hear nothing more of the session. */
  get forwardsWrites(): boolean {
    return this.thread.site?.forwardWrites === true || this.entered?.membership.engine.group.forwardsWrites === true
  }

  /** A write on the master returns once the owner, whichever process that is by then, can read it. */
  startSessionWithMaster(): ThreadSession {
    const { session, site } = this.thread
    const patienceMs = PATIENCE_IN_ACK_TIMEOUTS * (site?.ackTimeoutMs ?? DEFAULT_ACK_TIMEOUT_MS)
    const thread = new ThreadSession({ masterOf: this.settings.home, patienceMs, isOwner: false })
    let furthest = 0
    // The next owner may recover without knowing that a commit is final, and must hear so before it answers a read.
    const catchUp = (position: number): Query => {
      session.keep('catchUp', query('catchUp', (furthest = Math.max(furthest, position)), patienceMs), true)
      return query('catchUp', position, patienceMs)
    }
    thread.session.catchingUp = {
      run: async (position) => void (await session.ask(catchUp(position))),
      runSync: (position) => void session.askSync(catchUp(position)),
    }
    return thread
  }

  async release(): Promise<void> {
    if (--this.handles > 0) return
    if (sharings.get(this.settings.home) === this) sharings.delete(this.settings.home)
    this.thread.session.onEvent.clear()
    this.closing.abort()
    await this.entering
    // The link's thread may be the one that hosts the engine, so it leaves last.
    try {
      await this.entered?.leave()
    } finally {
      await this.thread.close()
    }
  }

  /** Joining needs the event loop. Until that has turned, the thread's calls go through its own process's socket. */
  private async enter(): Promise<void> {
    const { session } = this.thread
    let entered: Entered | undefined
    try {
      // Until its site has found a master, a local write would be refused where the session's waits.
      await Promise.race([session.ask(query('rejoined')), once(this.closing.signal, 'abort')])
      this.closing.signal.throwIfAborted()
      entered = await enterEnvironment({ ...this.settings, instance: newInstance() }, 0)
      // Once this is answered, every earlier call has been started, and no local call can overtake one.
      await session.ask(query('ping'))
      session.askSync(query('ping'))
      this.entered = entered
    } catch {
      // The session works as it did, and tells the callers if anything is wrong.
      await entered?.leave().catch(() => undefined)
      this.entering = undefined
    }
  }
}

class SharedRoute implements Route {
  readonly remote: RemoteBackend
  readonly usedRemote: RemoteBackend
  private readonly sharing: Sharing
  private readonly options: ConfiguredOptions
  private own: LocalBackend | undefined = undefined

  constructor(sharing: Sharing, options: ConfiguredOptions) {
    this.sharing = sharing
    this.options = options
    this.usedRemote = this.remote = new RemoteBackend(sharing.thread, new HandleScope(sharing, options))
  }

  get local(): LocalBackend | undefined {
    const { entered } = this.sharing
    const { scope } = this.remote
    if (this.own || !entered || scope.isClosed) return this.own
    return (this.own = new LocalBackend(entered.membership, this.options, async () => {}, scope))
  }

  /** Writes that wait here to be sent must not be overtaken either. */
  isLocal(): boolean {
    return this.local !== undefined && !this.remote.client.loneWrites.hasUnsent
  }

  leadsTo(): boolean {
    return true
  }

  release(): Promise<void> {
    return this.sharing.release()
  }
}

class SharedBackend extends RoutedBackend {
  private readonly sharing: Sharing

  constructor(sharing: Sharing, route: SharedRoute) {
    super(route.remote.scope, route, route.remote.replication)
    this.sharing = sharing
  }

  expectForwarding(replace: (backend: Backend) => void): void {
    const { sharing } = this
    const site = {
      backend: this,
      forwardsWrites: () => sharing.forwardsWrites,
      startSession: () => sharing.startSessionWithMaster(),
    }
    this.scope.forwarding = { site: sharing, begin: () => replace(forwardingFrom(site)) }
  }
}

/** Whether this thread has shared handles on the directory, whose transactions a further one must be able to use. */
export const isSharing = (home: string): boolean => sharings.get(home)?.thread.session.hasFailed === false

export async function openShared(settings: Settings, options: ConfiguredOptions): Promise<Backend> {
  const { home } = settings
  if (!isSharing(home)) sharings.set(home, new Sharing(settings, Math.max(ANSWER_TIMEOUT_MS, options.waitMs ?? 0)))
  const sharing = sharings.get(home)!
  sharing.handles++
  const route = new SharedRoute(sharing, options)
  try {
    await sharing.thread.session.ask(query('ping'))
  } catch (error) {
    await route.release()
    throw error
  }
  return new SharedBackend(sharing, route)
}
