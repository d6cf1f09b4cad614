// The calls of a session itself, and of an environment handle.
import type { BackendStats } from '../../api/backend.js'
import { checkName } from '../../api/environment.js'
import { joinOptionsOf } from '../../api/local/replication.js'
import type { LocalSequences } from '../../api/local/sequences.js'
import type { DatabaseOptions, JoinOptions } from '../../api/types/index.js'
import { ClowderError } from '../../common/errors.js'
import type { ConfiguredOptions } from '../../common/options/db-config.js'
import { MAX_TIMEOUT_MS } from '../../common/options/limits.js'
import { checkDatabaseOptions, ENVIRONMENT_RULES, is, optionsChecker } from '../../common/options/options.js'
import { noSuchDatabase } from '../../engine/catalog.js'
import { clearTimeout, nowMs, setTimeout } from '../../runtime/clock.js'
import { Procedure, repeatable } from '../../runtime/memory/wait.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import { malformed } from '../frames.js'
import { PATIENCE_IN_ACK_TIMEOUTS } from '../protocol.js'
import { stackOf } from './call-site.js'
import { ServedHandle } from './objects.js'
import type { Calls, SessionHost } from './session.js'

const SESSION_NAME = /^[0-9a-f]{32}$/

export type HandleOptions = Pick<
  ConfiguredOptions,
  'readOnly' | 'ambient' | 'durability' | 'lockTimeoutMs' | 'txnTimeoutMs' | 'noWait' | 'isolation'
>

const { readOnly, ambient, durability, lockTimeoutMs, txnTimeoutMs } = ENVIRONMENT_RULES
const checkHandleOptions = optionsChecker<HandleOptions>('open', {
  ...{ readOnly, ambient, durability, lockTimeoutMs, txnTimeoutMs },
  noWait: is.boolean,
  isolation: is.oneOf('serializable', 'snapshot', 'readCommitted'),
})

const STATS = ['txn', 'lock', 'buffer', 'log', 'rep', 'actors', 'lockTableLines', 'txnDetailLines']
const STATISTICS = ['register', 'get', 'entries', 'select', 'reset']
/** The calls that carry messages by hand need a function in the owner, and so are not among them. */
const REPLICATION = ['join', 'leave', 'setRequest', 'getRequest', 'sites', 'addSite', 'removeSite', 'handOver']

function callNamed(target: object, allowed: string[], name: string, args: unknown[]): unknown {
  if (!allowed.includes(name)) throw malformed('it names no such call')
  return (target as Record<string, (...args: unknown[]) => unknown>)[name](...args)
}

async function sequencesOf(handle: ServedHandle): Promise<LocalSequences> {
  if ((handle.sequences ??= await handle.backend.findSequences())) return handle.sequences
  throw new ClowderError('ENOENT', 'the environment has no sequences. Call openSequence again.')
}

/** Resolves when the site is master or has caught up with one, and rejects if that takes too long. */
async function rejoin(host: SessionHost, options: JoinOptions): Promise<void> {
  const { client, replication } = host.backend
  if (!joinOptionsOf(client.engine)) await replication.join(options)
  host.announceSite()
  const timeoutMs = Math.min(PATIENCE_IN_ACK_TIMEOUTS * client.engine.group.ackTimeoutMs, MAX_TIMEOUT_MS)
  const patience = new AbortController()
  const timer = setTimeout(() => patience.abort(), timeoutMs)
  await replication.ready({ signal: patience.signal }).finally(() => clearTimeout(timer))
}

export const ENVIRONMENT_CALLS: Calls = {
  hello(session, _, name, pid, generation) {
    if (!SESSION_NAME.test(name)) throw malformed('a session has no name')
    session.name = Buffer.from(name, 'hex')
    session.party.pid = pid
    session.generation = generation
    return session.connection.holdFor(session.host.register(session))
  },
  shortcut({ connection, host, isOfSite }, _, name, generation) {
    const main = host.sessionNamed(name)
    if (main?.generation === generation && main.isOfSite === isOfSite) connection.becomeShortcutOf(main.connection)
    else connection.close()
  },
  /** The client has had the answer to every commit. */
  goodbye: (session) => session.host.receipts.remove(session.name),
  /** Its answer says that every earlier request has been started. */
  ping: () => undefined,
  callSite: (session, _, frames, enclosed) => void (session.nextStack = stackOf(frames, enclosed)),
  cancel: (session, _, number) => session.connection.cancel(number),
  release: (session, _, number) => session.release(number),
  receipt(session, _, lane, serial) {
    const receipt = session.receiptOf(lane, serial)
    return receipt !== undefined && session.host.receipts.hasCommitted(receipt)
  },

  openHandle(session, _, number, options) {
    const { membership } = session.host.backend.client
    session.define(number, () =>
      session.addHandle(() => new ServedHandle(membership, { ...checkHandleOptions(options), shared: true })),
    )
  },
  closeHandle: (session, _, handle) => session.closeHandle(handle),

  findDatabase(session, _, handle, name, given) {
    const creation: DatabaseOptions | undefined = given && checkDatabaseOptions(given)
    const { create, readOnly, indexes, changeFeed, type } = creation ?? { type: 'btree' }
    if (!type || (create ?? readOnly ?? indexes ?? changeFeed) !== undefined) throw malformed('it creates no database')
    return session.backend(handle).findDatabase(checkName(name), creation)
  },
  listDatabases: (session, _, handle) => session.backend(handle).listDatabases(),
  async removeDatabase(session, _, number, given) {
    const handle = session.handle(number)
    const descriptor = handle.descriptorLike(given)
    if (descriptor && !descriptor.index) await handle.backend.removeDatabase(descriptor)
  },
  async renameDatabase(session, { isRepeat }, number, given, name) {
    const handle = session.handle(number)
    const descriptor = handle.descriptorLike(given)
    if (descriptor && !descriptor.index) return handle.backend.renameDatabase(descriptor, checkName(name))
    if (!isRepeat || !handle.descriptorLike({ ...given, name })) throw noSuchDatabase((given as Descriptor).name)
  },

  flush: (session, _, handle) => session.backend(handle).flush(),
  checkpoint: (session, _, handle) => session.backend(handle).checkpoint(),
  backup(session, _, handle, directory) {
    const backend = session.backend(handle)
    return backend.scope.track(backend.backup(directory as string))
  },
  verify: (session, _, handle) => session.backend(handle).verify(),
  async startProfile(session, _, handle, withStacks) {
    await session.backend(handle).startProfile(withStacks)
    session.followProfile()
  },
  stopProfile: (session, _, handle) => session.backend(handle).stopProfile(),

  stat: (session, _, handle, name, clear) =>
    callNamed(session.backend(handle).stats satisfies BackendStats, STATS, name, [clear]),
  statistics: (session, _, handle, name, args) => callNamed(session.backend(handle).statistics, STATISTICS, name, args),
  async replication(session, _, handle, name, args) {
    try {
      return await callNamed(session.backend(handle).replication, REPLICATION, name, args)
    } finally {
      session.host.announceSite()
    }
  },
  awaitSite(session, request, handle, position) {
    const { replication } = session.backend(handle)
    const options = { signal: request.cancellation() }
    return position === undefined ? replication.ready(options) : replication.waitFor(position, options)
  },
  /** From each client after a takeover, with the options that the last owner had joined with. */
  rejoin(session, _, options) {
    const ended = (): void => void (session.rejoining = undefined)
    session.rejoining ??= rejoin(session.host, options as JoinOptions).then(ended, ended)
  },
  rejoined: (session) => session.rejoining,
  /** If no answer is wanted, the session's later requests wait instead. */
  catchUp(session, request, position, timeoutMs) {
    const { client, feeds, scope } = session.host.backend
    const deadlineMs = nowMs() + Math.min(timeoutMs, MAX_TIMEOUT_MS)
    const waiting = repeatable(() => new Procedure(feeds.finality.awaitVisible(position, deadlineMs)))
    const caughtUp = scope.track(client.await(waiting, client.interruptOf(session.signal), session.signal))
    if (request.id === 0) void session.connection.holdFor(caughtUp.catch(() => undefined))
    return caughtUp
  },

  async hasSequences(session, _, number, creates) {
    const handle = session.handle(number)
    const { backend } = handle
    return (handle.sequences ??= await (creates ? backend.createSequences() : backend.findSequences())) !== undefined
  },
  peekSequence: async (session, _, handle, name) =>
    (await sequencesOf(session.handle(handle))).peek(checkName(name, 'sequence')),
  listSequences: async (session, _, handle) => (await sequencesOf(session.handle(handle))).list(),
  /** It needs no receipt: reserving twice only leaves a gap. */
  reserve: async (session, _, handle, name, count, atLeast) =>
    (await sequencesOf(session.handle(handle))).reserve(checkName(name, 'sequence'), count, atLeast),
}
