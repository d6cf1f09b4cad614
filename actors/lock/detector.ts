import { Counter } from '../../src/runtime/memory/control-layout.js'
import type { Thread } from '../../src/runtime/memory/thread.js'
import type { DeadlockPolicy } from '../../src/api/types/index.js'
import { cyclesOf } from './cycles.js'
import type { LockDescriber } from '../../src/regions/lock/lock-describer.js'
import { Entry, Locker, LockLimit, Partition, partitionOf, Status } from '../../src/regions/lock/lock-layout.js'
import type { LockTable } from '../../src/regions/lock/lock-table.js'
import { KnownWaiters } from './known-waiters.js'
import { WaitGraph } from './wait-graph.js'

export interface Verdict {
  deadlocks: number
  timeouts: number
  /** How many requests still wait, and the earliest of their deadlines. */
  waiters: number
  nextDeadlineMs: number
}

/** A message names this many requests of a cycle. */
const MAX_CYCLE_SHOWN = 32

const showDuration = (ms: number): string => (ms >= 1000 ? `${ms / 1000} s` : `${ms} ms`)

/** Ends the waits that have timed out or can never end. Only the lock actor runs it. */
export class Detector {
  /** Hears of each deadlock before it is broken, while its entries can still be read. */
  onDeadlock: ((cycle: number[], victim: number) => void) | undefined = undefined
  /** Hears the same in words, with the lockers' slots. The victim's is first. */
  onExplained: ((lockers: number[], reason: string) => void) | undefined = undefined
  private readonly table: LockTable
  private readonly thread: Thread
  private readonly describer: LockDescriber
  private readonly waiters: KnownWaiters
  private readonly words: Int32Array

  constructor(table: LockTable, thread: Thread, describer: LockDescriber) {
    this.table = table
    this.thread = thread
    this.describer = describer
    this.waiters = new KnownWaiters(table, thread)
    this.words = table.region.words
  }

  /** A step: looks at every waiter. */
  lookAtAll(policy: DeadlockPolicy, nowMs: number): Verdict {
    const { table, waiters, words } = this
    const { lockers } = table
    const verdict = { deadlocks: 0, timeouts: 0, waiters: 0, nextDeadlineMs: Infinity }
    const awaitedTrees = new Set<number>()
    const requests: Array<{ entry: number; tree: number }> = []
    waiters.takeAnnounced()
    waiters.clear()
    for (let hash = 0; hash < LockLimit.Partitions; hash++) {
      const partition = partitionOf(hash)
      if (words[partition + Partition.Waiters] === 0) continue
      table.mutexes.lock(partition)
      for (const entry of table.chains.entriesOf(partition)) {
        const tree = lockers.rootOf(words[entry + Entry.Locker])
        if (words[entry + Entry.Status] === Status.Held) awaitedTrees.add(tree)
        else if (this.outlastsDeadline(entry, nowMs, verdict)) requests.push({ entry, tree })
      }
      table.mutexes.unlock(partition)
    }
    // Every cycle has a request that keeps some holder from letting go, so the search starts from those alone.
    const roots = []
    for (const { entry, tree } of policy === 'expire' ? [] : requests) {
      const isAwaited = awaitedTrees.has(tree) || waiters.isBlocking(entry)
      if (isAwaited) roots.push(entry)
      if (isAwaited || lockers.mayBeAwaited(entry)) waiters.add(entry, tree)
    }
    verdict.deadlocks = this.breakCycles(roots, policy, true)
    verdict.waiters = requests.length
    return verdict
  }

  /** A step: looks at the waits that have begun since the last look, or at all if some have gone unheard. */
  lookAtNew(policy: DeadlockPolicy, nowMs: number): Verdict {
    const { table, waiters, words } = this
    const announced = waiters.takeAnnounced()
    if (!announced) return this.lookAtAll(policy, nowMs)
    const verdict = { deadlocks: 0, timeouts: 0, waiters: table.waiters, nextDeadlineMs: Infinity }
    const roots = announced.filter((entry) => waiters.pin(entry) && this.outlastsDeadline(entry, nowMs, verdict))
    for (const entry of roots)
      if (waiters.pin(entry)) waiters.add(entry, table.lockers.rootOf(words[entry + Entry.Locker]))
    verdict.deadlocks = this.breakCycles(policy === 'expire' ? [] : roots, policy, false)
    return verdict
  }

  /** Times the request out if that is due. */
  private outlastsDeadline(entry: number, nowMs: number, verdict: Verdict): boolean {
    const deadlineMs = this.table.region.doubles[(entry + Entry.DeadlineMs) >> 1]
    if (deadlineMs > nowMs) {
      verdict.nextDeadlineMs = Math.min(verdict.nextDeadlineMs, deadlineMs)
      return true
    }
    this.timeOut(entry)
    verdict.timeouts++
    return false
  }

  /**
   * Cycles among holders go first: one that runs through a queue may include a request that is only a bystander. Unless
   * `isThorough`, it is content once it has broken some of those, and leaves any others to the next look at all.
   */
  private breakCycles(roots: number[], policy: DeadlockPolicy, isThorough: boolean): number {
    let broken = 0
    for (let withQueues = false; roots.length > 0; withQueues = true) {
      const before = broken
      const graph = new WaitGraph(this.table, this.waiters, withQueues)
      for (const cycle of cyclesOf(graph, roots)) {
        this.break(cycle, graph, policy)
        broken++
      }
      if (broken === before ? withQueues : !isThorough) break
    }
    this.waiters.unpinAll()
    return broken
  }

  /**
   * A useful victim can run, and its abort frees what the cycle wants of it. If there is none, the cycle is made of
   * blocking calls and the async transactions that they have frozen, and running one again would not help.
   */
  private break(cycle: number[], graph: WaitGraph, policy: DeadlockPolicy): void {
    const parkedBy = (entry: number): number =>
      this.waiters.isBlocking(entry)
        ? entry
        : this.waiters.freezerOf(graph.lockerOf(entry), this.words[entry + Entry.Thread])
    const useful = cycle.filter(
      (entry, index) =>
        parkedBy(entry) === 0 ||
        (parkedBy(entry) === entry && !graph.isThroughParkedThread(cycle.at(index - 1)!, entry)),
    )
    const parked = cycle.filter((entry) => parkedBy(entry) === entry)
    const isSelfDeadlock = useful.length === 0 && parked.length > 0
    const victim = this.choose(useful.length > 0 ? useful : isSelfDeadlock ? parked : cycle, policy)
    const start = cycle.indexOf(victim)
    const ordered = [...cycle.slice(start), ...cycle.slice(0, start)]
    const lines = ordered.slice(0, MAX_CYCLE_SHOWN).map((entry) => {
      const obstacles = this.describer.obstacles(this.table.conflicts.obstaclesOf(entry))
      return `\n  ${this.describer.locker(graph.lockerOf(entry))} waits ${this.describer.request(entry)}; ${obstacles}`
    })
    if (ordered.length > lines.length) lines.push(`\n  and ${ordered.length - lines.length} more`)
    const reason = isSelfDeadlock
      ? `this blocking call waits for async work of its own thread, which it keeps from running:${lines.join('')}\nUse the async call.`
      : `${this.describer.locker(graph.lockerOf(victim))} was chosen to break this cycle:${lines.join('')}\nRelease its locks, or abort it, and try again.`
    this.onDeadlock?.(ordered, victim)
    this.thread.counters[Counter.Deadlocks]++
    this.onExplained?.(
      ordered.map((entry) => graph.lockerOf(entry)),
      reason,
    )
    const trees = new Set(cycle.map((entry) => this.table.lockers.rootOf(graph.lockerOf(entry))))
    const status = isSelfDeadlock
      ? Status.SelfDeadlocked
      : trees.size > 1
        ? Status.Deadlocked
        : Status.SiblingsDeadlocked
    this.table.reject(victim, status, this.table.arena.storeText(reason))
  }

  /** Any policy but the youngest could pick one transaction for ever, so that one decides the fate of a retry. */
  private choose(candidates: number[], policy: DeadlockPolicy): number {
    const { lockers } = this.table
    const victim = this.worst(candidates, policy)
    const root = lockers.rootOf(this.words[victim + Entry.Locker])
    return lockers.ageOf(root) < lockers.idOf(root) ? this.worst(candidates, 'youngest') : victim
  }

  /** Ties go to the youngest. */
  private worst(candidates: number[], policy: DeadlockPolicy): number {
    const { lockers } = this.table
    const scored = candidates.map((entry) => {
      const locker = this.words[entry + Entry.Locker]
      return { entry, score: this.score(locker, policy), age: lockers.ageOf(locker), id: lockers.idOf(locker) }
    })
    return scored.sort((a, b) => b.score - a.score || b.age - a.age || b.id - a.id)[0].entry
  }

  /** The highest loses. */
  private score(locker: number, policy: DeadlockPolicy): number {
    switch (policy) {
      case 'oldest':
        return -this.table.lockers.ageOf(locker)
      case 'random':
        return Math.random()
      case 'maxLocks':
      case 'maxWrite':
        return this.heldBy(locker, policy === 'maxWrite')
      case 'minLocks':
      case 'minWrite':
        return -this.heldBy(locker, policy === 'minWrite')
      default:
        return 0
    }
  }

  private heldBy(locker: number, writesOnly: boolean): number {
    const words = this.words
    const { lockers, modes } = this.table
    let held = 0
    for (let slot = locker; slot !== 0; slot = lockers.parentOf(slot)) {
      for (const entry of [...lockers.entries(slot, Locker.OwnLocks), ...lockers.entries(slot, Locker.RecordLocks)]) {
        const counts = !writesOnly || modes.isWrite(words[entry + Entry.Space], words[entry + Entry.Mode])
        if (counts && words[entry + Entry.Status] === Status.Held) held++
      }
    }
    return held
  }

  private timeOut(entry: number): void {
    const describer = this.describer
    const { counters } = this.thread
    const lockTimeoutMs = this.words[entry + Entry.Detail]
    const waited =
      lockTimeoutMs > 0 ? `waited ${showDuration(lockTimeoutMs)}` : 'its transaction timed out as it waited'
    const obstacles = describer.obstacles(this.table.conflicts.obstaclesOf(entry))
    const reason = `${waited} ${describer.request(entry)}; ${obstacles}.`
    if (lockTimeoutMs > 0) {
      counters[Counter.LockTimeouts]++
    } else {
      counters[Counter.TxnTimeouts]++
      counters[Counter.Deadlocks]++
    }
    const status = lockTimeoutMs > 0 ? Status.LockTimedOut : Status.TxnTimedOut
    this.table.reject(entry, status, this.table.arena.storeText(reason))
  }
}
