/**
 * Says whether a supervisor's thread is there, and keeps it there while it is used. Any thread may take a lease.
 *
 * 1. `State` is `Idle` plus the number of leases while the thread listens on its channel.
 * 2. Whoever posts a request has taken a lease, which the supervisor gives back when that work has ended.
 * 3. The thread ends only after it has changed `Idle` to `Absent`, so it never drops a request. If it crashes, its
 *    parent raises `Generation`, which tells those who wait for an answer.
 */
const enum Word {
  State,
  Generation,
  Count,
}

const enum State {
  Starting = -1,
  Absent = 0,
  Idle = 1,
}

/** It can be posted to a thread as it is. */
export interface SupervisorAddress {
  channel: string
  words: Int32Array<SharedArrayBuffer>
  /** The supervisor's parent, with which it dies. */
  hostThreadId: number
}

export function newSupervisorAddress(channel: string, hostThreadId: number): SupervisorAddress {
  return { channel, words: new Int32Array(new SharedArrayBuffer(Word.Count * 4)), hostThreadId }
}

export class SupervisorLease {
  private readonly words: Int32Array<SharedArrayBuffer>

  constructor({ words }: SupervisorAddress) {
    this.words = words
  }

  get generation(): number {
    return Atomics.load(this.words, Word.Generation)
  }

  /** False if the thread is absent or still starting. */
  take(): boolean {
    for (let state; (state = Atomics.load(this.words, Word.State)) >= State.Idle;) {
      if (Atomics.compareExchange(this.words, Word.State, state, state + 1) === state) return true
    }
    return false
  }

  /** True if that was the last lease. */
  giveBack(): boolean {
    return Atomics.sub(this.words, Word.State, 1) === State.Idle + 1
  }

  /** For the parent. True if there was no thread, and it must now start one. */
  beginStart(): boolean {
    if (Atomics.compareExchange(this.words, Word.State, State.Absent, State.Starting) !== State.Absent) return false
    Atomics.add(this.words, Word.Generation, 1)
    return true
  }

  /** Resolves when no thread is starting. It keeps no event loop alive. */
  async started(): Promise<void> {
    await Atomics.waitAsync(this.words, Word.State, State.Starting).value
  }

  /** For the thread, once it listens. */
  endStart(): void {
    this.announce(State.Idle)
  }

  /** For the thread. True if nobody uses it, and it must now end. */
  tryToEnd(): boolean {
    return Atomics.compareExchange(this.words, Word.State, State.Idle, State.Absent) === State.Idle
  }

  /** For the parent, when the thread of that generation has ended, however it did. */
  noteEnd(generation: number): void {
    if (Atomics.compareExchange(this.words, Word.Generation, generation, generation + 1) !== generation) return
    this.announce(State.Absent)
  }

  private announce(state: State): void {
    Atomics.store(this.words, Word.State, state)
    Atomics.notify(this.words, Word.State)
  }
}
