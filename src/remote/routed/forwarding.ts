// `forwardWrites`: a site's writes and transactions run on the master, and its plain reads stay where they are.
import type { Backend } from '../../api/backend.js'
import type { LocalBackend } from '../../api/local/backend.js'
import type { ThreadMembership } from '../../api/thread-membership.js'
import { cached } from '../../common/lists.js'
import { Finality } from '../../engine/feed/finality.js'
import type { Engine } from '../../engine/engine.js'
import { nowMs } from '../../runtime/clock.js'
import { StepMode } from '../../runtime/memory/driver.js'
import { Procedure, repeatable } from '../../runtime/memory/wait.js'
import { RemoteBackend } from '../client/backend.js'
import { ThreadSession } from '../client/thread-session.js'
import { RoutedBackend } from './backend.js'
import type { Route } from './route.js'

/** A call waits for a master for this many times as long as a commit waits for the group. */
const PATIENCE_IN_ACK_TIMEOUTS = 6

const byMembership = new WeakMap<ThreadMembership, { thread: ThreadSession; handles: number }>()

function startSession(engine: Engine): ThreadSession {
  const patienceMs = PATIENCE_IN_ACK_TIMEOUTS * engine.group.ackTimeoutMs
  const thread = new ThreadSession({ masterOf: engine.settings.home, patienceMs })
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

/**
 * The master's own writes take the session too. Only so does each have a receipt, by which a master that is deposed in
 * the middle of a commit learns from the next what has become of it.
 */
class ForwardingRoute implements Route {
  readonly local: LocalBackend
  usedRemote: RemoteBackend | undefined = undefined
  private readonly leave: () => Promise<void>

  constructor(local: LocalBackend) {
    this.local = local
    this.leave = local.takeRelease()
  }

  get remote(): RemoteBackend {
    if (this.usedRemote) return this.usedRemote
    const { membership, engine, scope } = this.local.client
    scope.checkOpen()
    const shared = cached(byMembership, membership, () => ({ thread: startSession(engine), handles: 0 }))
    shared.handles++
    return (this.usedRemote = new RemoteBackend(shared.thread, scope))
  }

  isLocal(writes: boolean): boolean {
    return !writes || !this.local.client.engine.group.forwardsWrites
  }

  async release(): Promise<void> {
    const { membership } = this.local.client
    const shared = this.usedRemote && byMembership.get(membership)!
    try {
      if (!shared || --shared.handles > 0) return
      byMembership.delete(membership)
      await shared.thread.close()
    } finally {
      await this.leave()
    }
  }
}

/** The backend that takes the place of a handle's own, once its site forwards writes. */
export const forwardingBackend = (local: LocalBackend): Backend =>
  new RoutedBackend(local.scope, new ForwardingRoute(local), local.replication)
