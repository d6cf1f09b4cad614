import { ClowderError } from '../../common/errors.js'
import type { Gauge } from '../../runtime/memory/gauge.js'
import type { Mutexes } from '../../runtime/memory/mutexes.js'
import { fence, type Region } from '../../runtime/memory/region.js'
import {
  Entry,
  Locker,
  LockerFlag,
  lockerWord,
  PROCESS_SHIFT,
  LockLimit,
  LockWord,
  SESSION_SHIFT,
  SessionFlag,
} from './lock-layout.js'

export type LockList = Locker.OwnLocks | Locker.RecordLocks

export const limitReached = (setting: string, limit: number, things: string): ClowderError =>
  new ClowderError(
    'ENOMEM',
    `${limit} ${things} exist, which is the limit. Use fewer at once, or raise ${setting} if you have lowered it.`,
  )

/** The locker table. A locker is named by its slot; callers know it by an id, which is never used again. */
export class Lockers {
  readonly gauge: Gauge
  private readonly region: Region
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly mutexes: Mutexes
  private readonly threadSlot: number
  private readonly limit: number

  constructor(region: Region, mutexes: Mutexes, gauge: Gauge, threadSlot: number, limit: number) {
    this.gauge = gauge
    this.region = region
    this.words = region.words
    this.doubles = region.doubles
    this.mutexes = mutexes
    this.threadSlot = threadSlot
    this.limit = limit
  }

  /** Counts a locker that is about to be opened. Recovery passes `force`, since what it restores must fit. */
  reserve(force = false): void {
    if (!this.gauge.raise(force ? Infinity : this.limit)) throw limitReached('maxLockers', this.limit, 'lockers')
  }

  open(slot: number, id: number, age: number, parent: number, name: string | undefined): void {
    const words = this.words
    const locker = lockerWord(slot)
    words[locker + Locker.Parent] = parent
    words[locker + Locker.Thread] = words[locker + Locker.Creator] = this.threadSlot
    words[locker + Locker.Flags] = name === undefined ? 0 : LockerFlag.HasName
    this.doubles[(locker + Locker.Ticket) >> 1] = this.doubles[(locker + Locker.DependsOn) >> 1] = 0
    if (name !== undefined)
      this.region.writeText(LockWord.LockerNames + slot * Locker.NameWords, Locker.NameWords, name)
    this.doubles[(locker + Locker.Age) >> 1] = age
    this.doubles[(locker + Locker.Id) >> 1] = id
  }

  close(slot: number): void {
    this.doubles[(lockerWord(slot) + Locker.Id) >> 1] = 0
    this.gauge.lower()
  }

  openPlain(id: number, name: string | undefined): number {
    const words = this.words
    this.reserve()
    this.mutexes.lock(LockWord.LockerMutex)
    let slot = words[LockWord.FreePlainLockers]
    if (slot !== 0) words[LockWord.FreePlainLockers] = words[lockerWord(slot) + Locker.NextFree]
    else slot = LockLimit.FirstPlainLocker + words[LockWord.PlainLockersUsed]++
    this.doubles[LockWord.LastLockerId >> 1] = Math.max(id, this.lastPlainId)
    this.open(slot, id, id, 0, name)
    this.mutexes.unlock(LockWord.LockerMutex)
    return slot
  }

  /** After `close`. */
  recyclePlain(slot: number): void {
    this.mutexes.lock(LockWord.LockerMutex)
    this.words[lockerWord(slot) + Locker.NextFree] = this.words[LockWord.FreePlainLockers]
    this.words[LockWord.FreePlainLockers] = slot
    this.mutexes.unlock(LockWord.LockerMutex)
  }

  get lastPlainId(): number {
    return this.doubles[LockWord.LastLockerId >> 1]
  }

  plainSlots(): number[] {
    const length = this.words[LockWord.PlainLockersUsed]
    return Array.from({ length }, (_, index) => LockLimit.FirstPlainLocker + index).filter((slot) => this.idOf(slot))
  }

  idOf(slot: number): number {
    return this.doubles[(lockerWord(slot) + Locker.Id) >> 1]
  }

  ageOf(slot: number): number {
    return this.doubles[(lockerWord(slot) + Locker.Age) >> 1]
  }

  parentOf(slot: number): number {
    return this.words[lockerWord(slot) + Locker.Parent]
  }

  nameOf(slot: number): string | undefined {
    if (!this.has(slot, LockerFlag.HasName)) return undefined
    return this.region.readText(LockWord.LockerNames + slot * Locker.NameWords)
  }

  has(slot: number, flag: LockerFlag): boolean {
    return (this.words[lockerWord(slot) + Locker.Flags] & flag) !== 0
  }

  set(slot: number, flag: LockerFlag): void {
    this.words[lockerWord(slot) + Locker.Flags] |= flag
  }

  /** Undefined for a locker of the owner's own. */
  processOf(slot: number): number | undefined {
    return this.words[lockerWord(slot) + Locker.Flags] >>> PROCESS_SHIFT || undefined
  }

  /** Before the locker's first request. */
  setSession(slot: number, pid: number, session: number, needsClient: boolean): void {
    const locker = lockerWord(slot)
    this.words[locker + Locker.Session] = (session << SESSION_SHIFT) | (needsClient ? SessionFlag.NeedsClient : 0)
    this.words[locker + Locker.Flags] |= pid << PROCESS_SHIFT
  }

  /** 0 for none. Each serving thread numbers its own. */
  sessionOf(slot: number): number {
    return this.sessionWord(slot) >> SESSION_SHIFT
  }

  hasSessionFlag(slot: number, flag: SessionFlag): boolean {
    return (this.sessionWord(slot) & flag) !== 0
  }

  setBlocksSession(slot: number, blocks: boolean): void {
    const word = lockerWord(slot) + Locker.Session
    this.words[word] = (this.words[word] & ~SessionFlag.Blocks) | (blocks ? SessionFlag.Blocks : 0)
  }

  private sessionWord(slot: number): number {
    return this.processOf(slot) ? this.words[lockerWord(slot) + Locker.Session] : 0
  }

  /** 0 until its commit is in the log. */
  ticketOf(slot: number): number {
    return this.doubles[(lockerWord(slot) + Locker.Ticket) >> 1]
  }

  setTicket(slot: number, ticket: number): void {
    this.doubles[(lockerWord(slot) + Locker.Ticket) >> 1] = ticket
  }

  /** Whether the locker goes past the holder's record locks. If so, it now depends on the holder's commit. */
  pass(locker: number, holder: number): boolean {
    fence()
    return this.passTicket(locker, this.ticketOf(holder))
  }

  passTicket(locker: number, ticket: number): boolean {
    if (ticket === 0 || !this.has(locker, LockerFlag.MayPass)) return false
    this.dependOn(locker, ticket)
    return true
  }

  /** A locker makes one request for records at a time, so no two threads do this for it at once. */
  dependOn(slot: number, ticket: number): void {
    const word = (lockerWord(slot) + Locker.DependsOn) >> 1
    if (ticket > this.doubles[word]) this.doubles[word] = ticket
  }

  /** The latest ticket that the locker or an ancestor has passed, or 0. */
  dependencyOf(locker: number): number {
    let ticket = 0
    for (let slot = locker; slot !== 0; slot = this.parentOf(slot)) {
      ticket = Math.max(ticket, this.doubles[(lockerWord(slot) + Locker.DependsOn) >> 1])
    }
    return ticket
  }

  /** Whether anyone may be waiting for the transaction tree, or the locker, that has made this request. */
  mayBeAwaited(request: number): boolean {
    const slot = this.words[request + Entry.Locker]
    if (this.parentOf(slot) !== 0 || this.words[request + Entry.NextOfLocker] !== 0) return true
    return this.first(slot, Locker.OwnLocks) + this.first(slot, Locker.RecordLocks) !== request
  }

  creatorOf(slot: number): number {
    return this.words[lockerWord(slot) + Locker.Creator]
  }

  threadOf(slot: number): number {
    return this.words[lockerWord(slot) + Locker.Thread]
  }

  setThread(slot: number, threadSlot: number): void {
    this.words[lockerWord(slot) + Locker.Thread] = threadSlot
  }

  /** Makes a thread answer for a locker that another created. */
  handOver(slot: number, threadSlot: number): void {
    this.words[lockerWord(slot) + Locker.Thread] = this.words[lockerWord(slot) + Locker.Creator] = threadSlot
    if (this.processOf(slot)) this.words[lockerWord(slot) + Locker.Session] = 0
  }

  /** Whether `holder` is the locker or one of its ancestors, whose locks never stand in its way. */
  isSelfOrAncestor(holder: number, locker: number): boolean {
    for (let slot = locker; slot !== 0; slot = this.parentOf(slot)) if (slot === holder) return true
    return false
  }

  rootOf(slot: number): number {
    while (this.parentOf(slot) !== 0) slot = this.parentOf(slot)
    return slot
  }

  lock(slot: number): void {
    this.mutexes.lock(lockerWord(slot) + Locker.Mutex)
  }

  unlock(slot: number): void {
    this.mutexes.release(lockerWord(slot) + Locker.Mutex)
  }

  first(slot: number, list: LockList): number {
    return this.words[lockerWord(slot) + list]
  }

  /** Bounded, so that it is safe, though not exact, on a list that another thread is changing. */
  entries(slot: number, list: LockList): number[] {
    const entries = []
    let entry = this.first(slot, list)
    for (; entry !== 0 && entries.length < LockLimit.Locks; entry = this.words[entry + Entry.NextOfLocker]) {
      entries.push(entry)
    }
    return entries
  }

  link(slot: number, list: LockList, entry: number): void {
    const words = this.words
    const head = lockerWord(slot) + list
    const next = words[head]
    words[entry + Entry.NextOfLocker] = next
    words[entry + Entry.PreviousOfLocker] = head
    if (next !== 0) words[next + Entry.PreviousOfLocker] = entry + Entry.NextOfLocker
    words[head] = entry
  }

  /** An entry's `PreviousOfLocker` is the word that points to it, so the head needs no special case. */
  unlink(entry: number): void {
    const words = this.words
    const next = words[entry + Entry.NextOfLocker]
    const previous = words[entry + Entry.PreviousOfLocker]
    words[previous] = next
    if (next !== 0) words[next + Entry.PreviousOfLocker] = previous
  }
}
