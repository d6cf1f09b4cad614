import type { Duplex } from 'node:stream'
import type { ActiveTxn } from '../../api/local/active-txn.js'
import type { LocalBackend } from '../../api/local/backend.js'
import { ClowderError, codeOf, invalid } from '../../common/errors.js'
import type { CapturedStack } from '../../observe/recorder/call-sites.js'
import { Profiling } from '../../observe/recorder/recorder-layout.js'
import { Waits } from '../../regions/txn/group-layout.js'
import type { Group } from '../../regions/txn/group.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Call } from '../../storage/records/call.js'
import { malformed } from '../frames.js'
import { CANCELLED, SESSION_LIMITS, type ArgumentsOf, type Method } from '../protocol.js'
import type { CallTable } from './call-table.js'
import { ServedConnection, type Request, type RequestHandler } from './connection.js'
import { ServedDatabase, ServedHandle, ServedTxn, type ServedObject, type UsedDatabase } from './objects.js'
import { Party } from './party.js'
import type { LoneRequest, Receipt, Receipts } from './receipts.js'

/** Each handle has tables of its own, so it counts for more than other objects. */
const MAX_HANDLES = 1024
const MAX_LANES = 2 ** 20
/** A retry whose earlier attempt has been forgotten only loses its age. */
const MAX_FAILED_ATTEMPTS = 16_384
/** They touch this machine's files or this site's place in its group. */
const NOT_FOR_SITES = new Set<Method>(['backup', 'replication', 'rejoin'])
/** Whether these succeed depends on who is master. */
const MAY_WRITE = new Set<Method>([
  ...(['begin', 'write', 'cursor', 'deleteRange', 'receipt', 'recoverPrepared', 'hasSequences', 'reserve'] as const),
  ...(['findDatabase', 'removeDatabase', 'renameDatabase', 'createIndex', 'dropIndex', 'compact'] as const),
  ...(['turnFeed', 'openFeed', 'acknowledge', 'removeConsumer'] as const),
])
const OF_A_FAILOVER: unknown[] = ['DB_REP_NOTMASTER', 'DB_REP_UNKNOWN_OUTCOME', 'DB_REP_UNAVAIL']

export type Calls = {
  readonly [M in Method]?: (session: ServedSession, request: Request, ...args: ArgumentsOf<M>) => unknown
}

/** What the sessions of one serving thread share. */
export interface SessionHost {
  /** For work that is no handle's. */
  readonly backend: LocalBackend
  readonly calls: CallTable<ServedSession>
  readonly receipts: Receipts
  /** For each request. */
  countCall(): void
  /** Resolves when an earlier connection of the same session has ended, with all that it had under way. */
  register(session: ServedSession): Promise<void>
  sessionNamed(name: string): ServedSession | undefined
  /** Tells every client how this site has joined its group, if that has changed. */
  announceSite(): void
}

/** One thread of another process, for as long as its connection lasts. */
export class ServedSession implements RequestHandler {
  readonly host: SessionHost
  readonly connection: ServedConnection
  /** Resolves when it holds nothing any more. */
  readonly ended: Promise<void>
  /** Its client is on another site of the replication group. */
  readonly isOfSite: boolean
  /** These two come with the first request. */
  name: Buffer | undefined = undefined
  generation: number | undefined = undefined
  readonly party: Party
  /** Set while the site, which has just changed owners, is finding its place in its group again. */
  rejoining: Promise<void> | undefined = undefined
  nextStack: CapturedStack | undefined = undefined
  /** The plain lockers that it has created. */
  readonly lockers = new Set<number>()
  /** Attempts that may be followed by another. */
  readonly failedAttempts = new Map<number, ActiveTxn>()
  /** Run before its handles close. */
  readonly onEnd: Array<() => Promise<unknown>> = []
  private readonly objects = new Map<number, object>()
  private readonly handles = new Set<ServedHandle>()
  private readonly ending = new AbortController()
  private wantsStacks = false
  private onEnded!: (ended: Promise<void>) => void

  constructor(host: SessionHost, stream: Duplex, isOfSite: boolean) {
    this.isOfSite = isOfSite
    this.host = host
    this.party = new Party(host.backend.client.engine)
    this.ended = new Promise((resolve) => (this.onEnded = resolve))
    this.connection = new ServedConnection(stream, this)
  }

  run(request: Request, name: unknown, args: unknown[]): unknown {
    const { method, call } = this.host.calls.find(name, args)
    if ((this.name === undefined) !== (method === 'hello' || method === 'shortcut'))
      throw malformed('a session starts with one hello')
    if (this.isOfSite && NOT_FOR_SITES.has(method))
      throw new ClowderError('EACCES', `another site cannot call ${method}`)
    if (this.isOfSite && !this.group.mayWrite) throw this.group.notMaster()
    if (this.rejoining && MAY_WRITE.has(method)) {
      const ran = this.rejoining.then(() => (this.connection.isClosed ? undefined : this.run(request, name, args)))
      void this.connection.holdFor(this.rejoining)
      return ran
    }
    if (this.name) this.followProfile()
    if (request.id !== 0) this.host.countCall()
    return this.nextStack ? this.atCallSite(() => call(this, request, ...args)) : call(this, request, ...args)
  }

  /** Aborted when the session ends. */
  get signal(): AbortSignal {
    return this.ending.signal
  }

  /** Tells the client when a profile has begun or ceased to want its stacks. */
  followProfile(): void {
    const wantsStacks = this.host.backend.client.engine.recorder.state === Profiling.WithStacks
    if (wantsStacks !== this.wantsStacks) this.connection.announce('stacks', (this.wantsStacks = wantsStacks))
  }

  position(): number {
    if (!this.isOfSite) return 0
    const { client, feeds } = this.host.backend
    return this.group.waits === Waits.OtherSites ? feeds.finality.groupsEnd : client.engine.log.end
  }

  /** A receipt can tell what the next master, or this one when a majority is back, has made of a commit. */
  mustHangUp(error: unknown): boolean {
    return this.isOfSite && (!this.group.mayWrite || OF_A_FAILOVER.includes(codeOf(error)))
  }

  onUnblocked(): void {
    this.party.noteUnblocked()
  }

  onClose(): void {
    this.onEnded(this.end())
  }

  /** Throws unless the client may make an object under this number. */
  checkRoom(number: number): void {
    if (number === 0 || this.objects.has(number)) throw malformed(`the number ${number} is in use`)
    if (this.objects.size < SESSION_LIMITS.objects) return
    throw new ClowderError(
      'ENOMEM',
      `a thread can have at most ${SESSION_LIMITS.objects} transactions, ranges, streams and feeds open in the owner`,
    )
  }

  add<T extends object>(number: number, object: T): T {
    this.objects.set(number, object)
    return object
  }

  /** For an object that is made with no answer. If that fails, its first use gets the error. */
  define(number: number, make: () => object): void {
    this.checkRoom(number)
    try {
      this.add(number, make())
    } catch (error) {
      this.add(number, new FailedObject(error))
    }
  }

  find<T>(number: number, kind: abstract new (...args: never[]) => T): T {
    const object = this.objects.get(number)
    if (object instanceof kind) return object
    if (object instanceof FailedObject) throw object.error
    throw invalid('this transaction, range, stream or feed has ended in the process that owns the environment')
  }

  has(number: number): boolean {
    return this.objects.has(number)
  }

  release(number: number): void {
    const object = this.objects.get(number)
    // These hold locks, and end only by their own calls.
    if (object instanceof ServedHandle || object instanceof ServedTxn) return
    this.objects.delete(number)
    releaseObject(object)
  }

  addHandle(make: () => ServedHandle): ServedHandle {
    if (this.handles.size >= MAX_HANDLES) {
      throw new ClowderError('ENOMEM', `a thread can have at most ${MAX_HANDLES} handles on another's environment`)
    }
    const handle = make()
    this.handles.add(handle)
    return handle
  }

  async closeHandle(number: number): Promise<void> {
    const handle = this.find(number, ServedHandle)
    this.objects.delete(number)
    try {
      await handle.close()
    } finally {
      this.handles.delete(handle)
      for (const object of this.objects.values()) if (object instanceof ServedTxn) this.forgetIfEnded(object)
    }
  }

  handle(number: number): ServedHandle {
    return this.find(number, ServedHandle)
  }

  backend(number: number): LocalBackend {
    return this.handle(number).backend
  }

  database(number: number): UsedDatabase {
    return this.find(number, ServedDatabase).use()
  }

  txn(request: Request, number: number): ServedTxn {
    return (request.txn = this.find(number, ServedTxn))
  }

  /** The transaction of a read or a write, if it has one. */
  activeFor(request: Request, number: number): ActiveTxn | undefined {
    if (number === 0) return undefined
    const { active } = this.txn(request, number)
    active.checkOpen()
    if (!request.blocks) return active
    // A client that is blocked cannot end the calls that this one would queue behind.
    active.checkIdle()
    this.party.noteBlockingCall(active.txn.slot, active.id)
    return active
  }

  addTxn(number: number, active: ActiveTxn, parent: ServedTxn | undefined): ServedTxn {
    this.party.noteLocker(active.txn.slot, true)
    return this.add(number, new ServedTxn(number, active, parent))
  }

  forgetIfEnded(txn: ServedTxn): void {
    const { active, number } = txn
    if (active.phase !== 'committed' && active.phase !== 'aborted' && active.phase !== 'discarded') return
    txn.children?.forEach((child) => this.forgetIfEnded(child))
    txn.parent?.children!.delete(txn)
    this.objects.delete(number)
    this.connection.forgetSignal(number)
    if (active.phase !== 'aborted' || !active.txn.isRepeatable || txn.parent) return
    const { failedAttempts } = this
    if (failedAttempts.size >= MAX_FAILED_ATTEMPTS) failedAttempts.clear()
    failedAttempts.set(number, active)
  }

  receiptOf(lane: number, serial: number): Receipt | undefined {
    if (lane >= MAX_LANES) throw malformed(`there is no lane ${lane}`)
    return serial === 0 ? undefined : { session: this.name!, lane, serial }
  }

  /** Call it just before an operation of the handle writes with no transaction. */
  writeAlone(
    handle: ServedHandle,
    request: Request,
    receipt: Receipt | undefined,
    resultOf: (result: unknown, call: Call) => number = Number,
  ): LoneRequest {
    const { receipts } = this.host
    const onBegin = ({ slot, id }: Txn): void => {
      this.party.noteLocker(slot, false)
      if (request.blocks) this.party.noteBlockingCall(slot, id)
    }
    const { isRepeat } = request
    const { signal } = this
    return (handle.writes.next = { receipts, receipt, isRepeat, signal, earlierResult: undefined, onBegin, resultOf })
  }

  private atCallSite<T>(start: () => T): T {
    const { stacks } = this.host.backend.client.engine.recorder.tracer
    stacks.foreign = this.nextStack
    this.nextStack = undefined
    try {
      return start()
    } finally {
      stacks.foreign = undefined
    }
  }

  private get group(): Group {
    return this.host.backend.client.engine.group
  }

  private async end(): Promise<void> {
    // The connection may have closed inside one of the engine's steps.
    await Promise.resolve()
    this.ending.abort(new ClowderError(CANCELLED, 'the session has ended'))
    await Promise.allSettled(this.onEnd.map((cleanUp) => cleanUp()))
    for (const object of this.objects.values()) releaseObject(object)
    this.objects.clear()
    // A handle's calls may take long to end, and nobody should wait that long for a dead process's locks.
    this.freeLockers()
    await Promise.allSettled([...this.handles].map((handle) => handle.close()))
    this.freeLockers()
  }

  private freeLockers(): void {
    const { locks } = this.host.backend
    for (const locker of this.lockers) {
      try {
        locks.vecSync(locker, [{ op: 'putAll' }])
        locks.freeLocker(locker)
        this.lockers.delete(locker)
      } catch {
        // It still waits for a lock, or another process has freed it, or a restart has.
      }
    }
  }
}

const releaseObject = (object: Partial<ServedObject> | undefined): void => object?.release?.()

class FailedObject {
  readonly error: unknown

  constructor(error: unknown) {
    this.error = error
  }
}
