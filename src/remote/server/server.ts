import type { Duplex } from 'node:stream'
import { LocalBackend } from '../../api/local/backend.js'
import { joinOptionsOf } from '../../api/local/replication.js'
import type { ThreadMembership } from '../../api/thread-membership.js'
import { clearInterval, setInterval } from '../../runtime/clock.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { Polls } from '../../runtime/memory/pacing.js'
import { CallTable } from './call-table.js'
import { DATABASE_CALLS } from './database-calls.js'
import { ENVIRONMENT_CALLS } from './environment-calls.js'
import { FEED_CALLS } from './feed-calls.js'
import { LOCK_CALLS } from './lock-calls.js'
import { RANGE_CALLS } from './range-calls.js'
import { Receipts } from './receipts.js'
import { ServedSession, type Calls, type SessionHost } from './session.js'
import { TRANSACTION_CALLS } from './transaction-calls.js'

const MAX_SESSIONS = 4096
/** Of this many sessions, ended ones too, the server remembers the last connection's number. */
const MAX_REMEMBERED = 4 * MAX_SESSIONS
const SITE_EVENTS = ['master', 'client', 'startupDone', 'newMaster']

const CALLS: Calls = {
  ...ENVIRONMENT_CALLS,
  ...TRANSACTION_CALLS,
  ...DATABASE_CALLS,
  ...RANGE_CALLS,
  ...LOCK_CALLS,
  ...FEED_CALLS,
}

/** Serves sessions over any byte streams, on a thread that has joined the environment and that never blocks. */
export class SessionServer implements SessionHost {
  readonly backend: LocalBackend
  readonly calls: CallTable<ServedSession>
  readonly receipts: Receipts
  private readonly sessions = new Set<ServedSession>()
  private readonly byName = new Map<string, ServedSession>()
  private readonly generations = new Map<string, number>()
  /** Unset for the command, which would otherwise count itself. */
  private readonly counters: Float64Array | undefined
  private readonly timers = [setInterval(() => this.watch(), Polls.SessionNewsMs)]
  /** The options of `join` that the clients have been told, as JSON. */
  private site: string | undefined = undefined
  private isClosed = false

  /** Its `close` leaves the environment. */
  constructor(membership: ThreadMembership, commandCalls?: Calls) {
    const { engine } = membership
    this.backend = new LocalBackend(membership, { ...engine.settings.timeouts, shared: true }, () => membership.leave())
    this.calls = new CallTable({ ...CALLS, ...commandCalls })
    this.counters = commandCalls ? undefined : engine.thread.counters
    this.receipts = new Receipts(engine)
    engine.thread.onNewEpoch.push(() => this.announce('restarted', undefined))
    for (const event of SITE_EVENTS) {
      this.backend.replication.on(event as 'newMaster', (envId) => {
        this.announceSite()
        this.announce('replication', [event, envId])
      })
    }
  }

  /** Resolves when the session has ended, and holds nothing any more. */
  async serve(stream: Duplex, isOfSite = false): Promise<void> {
    if (this.isClosed || this.sessions.size >= MAX_SESSIONS) return void stream.destroy()
    const session = new ServedSession(this, stream, isOfSite)
    this.sessions.add(session)
    await session.ended
    this.sessions.delete(session)
    const name = session.name?.toString('hex') ?? ''
    if (session.name) this.count(Counter.SessionsEnded)
    if (this.byName.get(name) === session) this.byName.delete(name)
  }

  /** From now on it removes the receipts that dead processes have left. One server of an environment does that. */
  sweepReceipts(): void {
    const sweep = (): void => void this.backend.scope.track(this.receipts.remove()).catch(() => undefined)
    this.timers.push(setInterval(sweep, Polls.OldReceiptsMs))
    sweep()
  }

  async register(session: ServedSession): Promise<void> {
    const name = session.name!.toString('hex')
    const earlier = this.byName.get(name)
    this.count(Counter.SessionsBegun)
    // A connection that its client has given up may come late, with writes that have been sent again since.
    if (!this.isLatest(name, session.generation)) return session.connection.close()
    this.byName.set(name, session)
    this.announceSite()
    if (this.site && !session.isOfSite) session.connection.announce('site', joinOptionsOf(this.backend.client.engine))
    if (!earlier) return
    earlier.connection.close()
    // If this one is lost too, the next must wait for both.
    const { ended } = earlier
    session.onEnd.push(() => ended)
    await ended
  }

  countCall(): void {
    this.count(Counter.SessionCalls)
  }

  sessionNamed(name: string): ServedSession | undefined {
    return this.byName.get(name)
  }

  announceSite(): void {
    const options = joinOptionsOf(this.backend.client.engine)
    const site = JSON.stringify(options)
    if (site === this.site) return
    this.site = site
    this.announce('site', options)
  }

  /** Disconnects every client, which may go on with the next owner. Commits that are under way finish first. */
  async close(clientsGoOn: boolean): Promise<void> {
    const { client, scope } = this.backend
    this.isClosed = true
    for (const timer of this.timers) clearInterval(timer)
    if (clientsGoOn && this.sessions.size > 0) client.engine.retention.keepForNextOwner()
    for (const session of this.sessions) session.connection.close()
    await Promise.all([...this.sessions].map((session) => session.ended))
    scope.isClosed = true
    await this.backend.close()
  }

  private isLatest(name: string, generation = 0): boolean {
    const { generations } = this
    if (generation < (generations.get(name) ?? 0)) return false
    generations.delete(name)
    generations.set(name, generation)
    if (generations.size > MAX_REMEMBERED) generations.delete(generations.keys().next().value!)
    return true
  }

  private count(counter: Counter): void {
    if (this.counters) this.counters[counter]++
  }

  private watch(): void {
    this.announceSite()
    for (const session of this.sessions) if (session.name) session.followProfile()
  }

  private announce(event: string, data: unknown): void {
    for (const session of this.sessions) {
      if (session.name && (!session.isOfSite || event === 'restarted')) session.connection.announce(event, data)
    }
  }
}
