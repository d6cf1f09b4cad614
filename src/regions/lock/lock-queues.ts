import { Entry, Mode, Queue, Status } from './lock-layout.js'

/** The lists and counts of the objects that have several locks. The caller holds the partition's mutex. */
export class LockQueues {
  private readonly words: Int32Array

  constructor(words: Int32Array) {
    this.words = words
  }

  /** Makes the free entry `queue` take the place of the lone entry that the word `link` points to. */
  form(queue: number, link: number): void {
    const words = this.words
    const entry = words[link]
    for (let word = Entry.Next; word <= Entry.NameBytes; word++) words[queue + word] = words[entry + word]
    words[queue + Entry.Name] = words[entry + Entry.Name]
    words[queue + Entry.Status] = Status.Queue
    words[queue + Queue.Holders] = words[queue + Queue.Waiters] = 0
    words[queue + Queue.HolderCount] = words[queue + Queue.HeldModes] = 0
    words[queue + Queue.Committed + Mode.Read] = words[queue + Queue.Committed + Mode.Write] = 0
    words[link] = queue
    this.addHolder(queue, entry)
    // The holder's commit sets its ticket and then looks here, and the newcomer does the reverse.
    Atomics.store(words, entry + Entry.Queue, queue)
  }

  first(queue: number, list: Queue.Holders | Queue.Waiters): number {
    return this.words[queue + list]
  }

  /** 0 after the last. */
  next(queue: number, list: Queue.Holders | Queue.Waiters, entry: number): number {
    const next = this.words[entry + Entry.Next]
    return next === this.words[queue + list] ? 0 : next
  }

  /** The holders, and then the waiters in their order. */
  members(queue: number): number[] {
    const entries = []
    for (const list of [Queue.Holders, Queue.Waiters] as const) {
      for (let entry = this.first(queue, list); entry !== 0; entry = this.next(queue, list, entry)) entries.push(entry)
    }
    return entries
  }

  holderCount(queue: number): number {
    return this.words[queue + Queue.HolderCount]
  }

  /** At least the number of holders whose mode has its bit in the mask. */
  countHolders(queue: number, modes: number): number {
    let count = 0
    for (let left = (modes | (modes >>> 16)) & this.words[queue + Queue.HeldModes]; left !== 0; left &= left - 1) {
      count += this.words[queue + Queue.Counts + 31 - Math.clz32(left & -left)]
    }
    return count
  }

  /** Whether any holder is still at work, as far as the commits that have been noted here tell. */
  hasRunningHolder(queue: number): boolean {
    const isNoted = (mode: Mode): number => (this.words[queue + Queue.Committed + mode] === 0 ? 0 : 1)
    return this.holderCount(queue) > isNoted(Mode.Read) + isNoted(Mode.Write)
  }

  addHolder(queue: number, entry: number): void {
    const words = this.words
    const mode = words[entry + Entry.Mode]
    const index = mode & Queue.ModeMask
    const count = queue + Queue.Counts + index
    words[count] = words[queue + Queue.HeldModes] & (1 << index) ? words[count] + 1 : 1
    words[queue + Queue.HeldModes] |= 1 << index
    words[queue + Queue.HolderCount]++
    this.link(queue + Queue.Holders, entry, mode !== Mode.Read)
  }

  removeHolder(queue: number, entry: number): void {
    const words = this.words
    const index = words[entry + Entry.Mode] & Queue.ModeMask
    if (--words[queue + Queue.Counts + index] === 0) words[queue + Queue.HeldModes] &= ~(1 << index)
    if (index <= Mode.Write && words[queue + Queue.Committed + index] === entry)
      words[queue + Queue.Committed + index] = 0
    words[queue + Queue.HolderCount]--
    this.unlink(queue + Queue.Holders, entry)
  }

  addWaiter(queue: number, entry: number, goesFirst: boolean): void {
    this.link(queue + Queue.Waiters, entry, goesFirst)
  }

  removeWaiter(queue: number, entry: number): void {
    this.unlink(queue + Queue.Waiters, entry)
  }

  /** After a member has left: takes the name of another. False if there is none. */
  renew(queue: number): boolean {
    const member = this.words[queue + Queue.Holders] || this.words[queue + Queue.Waiters]
    if (member !== 0) this.words[queue + Entry.Name] = this.words[member + Entry.Name]
    return member !== 0
  }

  private link(head: number, entry: number, goesFirst: boolean): void {
    const words = this.words
    const first = words[head] || entry
    const last = first === entry ? entry : words[first + Entry.Previous]
    words[entry + Entry.Next] = first
    words[entry + Entry.Previous] = last
    words[last + Entry.Next] = words[first + Entry.Previous] = entry
    words[head] = goesFirst ? entry : first
  }

  private unlink(head: number, entry: number): void {
    const words = this.words
    const next = words[entry + Entry.Next]
    const previous = words[entry + Entry.Previous]
    words[previous + Entry.Next] = next
    words[next + Entry.Previous] = previous
    if (words[head] === entry) words[head] = next === entry ? 0 : next
  }
}
