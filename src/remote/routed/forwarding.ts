// `forwardWrites`: a site's writes and transactions run on the master, and its plain reads stay where they are.
import type { Backend } from '../../api/backend.js'
import type { LocalBackend } from '../../api/local/backend.js'
import { cached } from '../../common/lists.js'
import { Finality } from '../../engine/feed/finality.js'
import type { Engine } from '../../engine/engine.js'
import { nowMs } from '../../runtime/clock.js'
import { StepMode } from '../../runtime/memory/driver.js'
import { Procedure, repeatable } from '../../runtime/memory/wait.js'
import { RemoteBackend } from '../client/backend.js'
import { ThreadSession } from '../client/thread-session.js'
import type { RemoteTxn } from '../client/transaction.js'
import { PATIENCE_IN_ACK_TIMEOUTS } from '../protocol.js'
import { RoutedBackend } from './backend.js'
import type { Route } from './route.js'

/** A handle's own site, which this process or another runs. */
export interface OwnSite {
  readonly backend: Backend & { takeRelease(): () => Promise<void> }
  forwardsWrites(): boolean
  /** With the master. */
  startSession(): ThreadSession
}

/** The handles of one thread share a session, so that they can use each other's transactions. */
const byEnvironment = new WeakMap<object, { thread: ThreadSession; handles: number }>()

/**
 * The master's own writes take the session too. Only so does each have a receipt, by which a master that is deposed in
 * the middle of a commit learns from the next what has become of it.
 */
class ForwardingRoute implements Route {
  readonly local: Backend
  usedRemote: RemoteBackend | undefined = undefined
  private readonly site: OwnSite
  private readonly leave: () => Promise<void>

  constructor(site: OwnSite) {
    this.site = site
    this.local = site.backend
    this.leave = site.backend.takeRelease()
  }

  get remote(): RemoteBackend {
    if (this.usedRemote) return this.usedRemote
    const { scope } = this.local
    scope.checkOpen()
    const shared = cached(byEnvironment, scope.environment, () => ({ thread: this.site.startSession(), handles: 0 }))
    shared.handles++
    return (this.usedRemote = new RemoteBackend(shared.thread, scope))
  }

  isLocal(writes: boolean): boolean {
    return !writes || !this.site.forwardsWrites()
  }

  leadsTo(txn: RemoteTxn): boolean {
    return txn.client.session.leadsToMaster
  }

  async release(): Promise<void> {
    const { environment } = this.local.scope
    const shared = this.usedRemote && byEnvironment.get(environment)!
    try {
      if (!shared || --shared.handles > 0) return
      byEnvironment.delete(environment)
      await shared.thread.close()
    } finally {
      await this.leave()
    }
  }
}

/** The backend that takes the place of a handle's own, once its site forwards writes. */
export const forwardingFrom = (site: OwnSite): Backend =>
  new RoutedBackend(site.backend.scope, new ForwardingRoute(site), site.backend.replication)

function startSession(engine: Engine): ThreadSession {
  const patienceMs = PATIENCE_IN_ACK_TIMEOUTS * engine.group.ackTimeoutMs
  const thread = new ThreadSession({ masterOf: engine.settings.home, patienceMs, isOwner: true })
  const finality = new Finality(engine)
  // The write has happened either way. So if this site is cut off, the call returns in the end without seeing it.
  const awaiting = (position: number): (() => Procedure<void>) => {
    const deadlineMs = nowMs() + patienceMs
    return () => new Procedure(finality.awaitVisible(position, deadlineMs))
  }
  thread.session.catchingUp = {
    run: (position) => engine.driver.run(repeatable(awaiting(position))),
    runSync: (position) => engine.driver.call(awaiting(position), undefined, StepMode.Repeatable),
  }
  return thread
}

/** The same, for a handle that was opened in the owner. */
export function forwardingBackend(backend: LocalBackend): Backend {
  const { engine } = backend.client
  const forwardsWrites = (): boolean => engine.group.forwardsWrites
  return forwardingFrom({ backend, forwardsWrites, startSession: () => startSession(engine) })
}
