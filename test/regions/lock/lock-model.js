const INTENDS_TO_WRITE = ['iwrite', 'iwr']

export const MODES = ['read', 'write', 'iread', ...INTENDS_TO_WRITE]

const defaultConflict = (a, b) =>
  a === 'write' ||
  b === 'write' ||
  (a === 'read' && INTENDS_TO_WRITE.includes(b)) ||
  (b === 'read' && INTENDS_TO_WRITE.includes(a))

/**
 * The rules of ../conformance/README.md, as plainly as they can be put. Lockers are numbers. A lock is
 * `{ locker, object, mode, references }`, and is in `held` or in `waiting`, whose order is the queues' order.
 */
export class LockModel {
  held = []
  waiting = []
  /** Each locker's parent, or undefined. */
  parents = new Map()
  counts = { requests: 0, releases: 0, noWaits: 0, conflicts: 0, deadlocks: 0 }

  constructor(conflict = defaultConflict) {
    this.conflict = conflict
  }

  get stat() {
    const locks = [...this.held, ...this.waiting]
    const objects = new Set(locks.map(({ object }) => object)).size
    return { ...this.counts, locks: locks.length, objects, lockers: this.parents.size }
  }

  childrenOf(locker) {
    return [...this.parents.keys()].filter((other) => this.parents.get(other) === locker)
  }

  isWaiting(locker) {
    return this.waiting.some((lock) => lock.locker === locker)
  }

  /** Returns the lock, or undefined if it is refused. */
  get(locker, object, mode, noWait) {
    this.counts.requests++
    const holders = this.held.filter((other) => other.object === object)
    const same = holders.find((other) => other.locker === locker && other.mode === mode)
    if (same) return Object.assign(same, { references: same.references + 1 })
    const lock = { locker, object, mode, references: 1 }
    const jumpsQueue = holders.some((other) => this.#isSelfOrAncestor(other.locker, locker))
    if (!this.#isBlocked(lock, jumpsQueue ? holders : [...holders, ...this.waiting])) this.held.push(lock)
    else if (noWait) return void this.counts.noWaits++
    else {
      this.counts.conflicts++
      this.waiting.splice(jumpsQueue ? 0 : Infinity, 0, lock)
    }
    return lock
  }

  put(lock) {
    this.counts.releases++
    if (--lock.references === 0) this.#remove([lock])
  }

  putWhere(matches) {
    const locks = this.held.filter(matches)
    for (const lock of locks) this.counts.releases += lock.references
    this.#remove(locks)
  }

  withdraw(locks) {
    this.#remove(locks)
  }

  /** For a locker that has no child and waits for nothing. */
  end(locker, commits) {
    const parent = this.parents.get(locker)
    if (commits && parent !== undefined) {
      for (const lock of this.held.filter((lock) => lock.locker === locker)) {
        const twin = this.held.find(
          ({ locker, object, mode }) => locker === parent && object === lock.object && mode === lock.mode,
        )
        if (twin) {
          twin.references += lock.references
          this.held.splice(this.held.indexOf(lock), 1)
        } else lock.locker = parent
      }
    }
    this.putWhere((lock) => lock.locker === locker)
    this.parents.delete(locker)
  }

  /** Whether somebody would still wait after every locker that can has ended. No graph is involved. */
  getsStuck(commits) {
    const { held, waiting, parents } = this
    const future = Object.assign(new LockModel(this.conflict), structuredClone({ held, waiting, parents }))
    const canEnd = (locker) => !future.isWaiting(locker) && future.childrenOf(locker).length === 0
    for (let next; (next = [...future.parents.keys()].find(canEnd)) !== undefined;) future.end(next, commits)
    return future.waiting.length > 0
  }

  #remove(locks) {
    this.held = this.held.filter((lock) => !locks.includes(lock))
    const stopped = new Set()
    this.waiting = this.waiting.filter((lock) => {
      if (locks.includes(lock)) return false
      if (stopped.has(lock.object) || this.#isBlocked(lock, this.held)) return stopped.add(lock.object)
      this.held.push(lock)
      return false
    })
  }

  #isBlocked({ locker, object, mode }, others) {
    return others.some(
      (other) =>
        other.object === object && this.conflict(mode, other.mode) && !this.#isSelfOrAncestor(other.locker, locker),
    )
  }

  #isSelfOrAncestor(holder, locker) {
    return locker !== undefined && (holder === locker || this.#isSelfOrAncestor(holder, this.parents.get(locker)))
  }
}
