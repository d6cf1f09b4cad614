import type { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { stopIfHomeIsLost } from '../../src/engine/home-directory.js'
import type { Attachment, StandbyReport } from '../../src/engine/protocol.js'
import { isInsideGate, State, ThreadWord, threadWord } from '../../src/runtime/memory/control-layout.js'
import { Thread } from '../../src/runtime/memory/thread.js'
import {
  becomeStandby,
  claimDirectory,
  tokenFrom,
  type Claim,
  type StandbyHold,
} from '../../src/runtime/ownership/index.js'
import { Polls } from '../../src/runtime/memory/pacing.js'

/**
 * A supervisor dies with the thread that started it. So where that is a worker, every other member has a standby, on a
 * thread that dies with the member and whose event loop is always free.
 *
 * 1. It keeps strangers out of the directory for as long as its member may write, whether or not there is an owner.
 * 2. When the supervisor's connection closes, the standbys race for the directory, and the winner supervises.
 */
export class Standby {
  private readonly member: Attachment
  private readonly thread: Thread
  private readonly report: (report: StandbyReport) => void
  private readonly supervise: (claim: Claim) => Promise<void>
  private hold: StandbyHold | undefined = undefined
  /** Open connections from supervisors. A dead one's may close after its successor's has opened. */
  private watchers = 0
  private isSeeking = false
  private isCancelled = false
  private onRetired: (() => void) | undefined = undefined

  constructor(member: Attachment, report: (report: StandbyReport) => void, supervise: (claim: Claim) => Promise<void>) {
    this.member = member
    this.thread = new Thread(member.memory.control, member.slot)
    this.report = report
    this.supervise = supervise
  }

  /** Resolves when it has retired. */
  async run(): Promise<void> {
    const { home, instance } = this.member.settings
    this.hold = await becomeStandby(home, tokenFrom(instance, this.member.ticket!))
    this.hold.server.on('connection', (socket) => this.listenTo(socket))
    this.report({ standing: true })
    await new Promise<void>((resolve) => (this.onRetired = resolve))
  }

  /** For a member that gave up before it had joined. */
  cancel(): void {
    this.isCancelled = true
    void this.seekSupervisor()
  }

  /**
   * For when the standby cannot go on. Its end would look like the member's death, so the member must be stopped first.
   */
  fail(cause: unknown): void {
    this.thread.fail(cause)
    // This thread uses the member's slot, and a wake-up skips the sender's own slot. So it notifies directly.
    Atomics.notify(this.thread.control.words, threadWord(this.member.slot) + ThreadWord.Wake)
  }

  /**
   * A supervisor writes one line, with the name of its channel if that has changed. Anyone else only checks for life,
   * and disconnects.
   */
  private listenTo(socket: Socket): void {
    let line = ''
    socket.on('data', (chunk: Buffer) => {
      line += chunk.toString('latin1')
      if (!line.endsWith('\n')) return
      this.watchers++
      if (line !== '\n') this.report({ channel: line.trim() })
      socket.removeAllListeners('data').on('close', () => {
        this.watchers--
        void this.seekSupervisor()
      })
    })
  }

  private async seekSupervisor(): Promise<void> {
    if (this.isSeeking) return
    this.isSeeking = true
    try {
      while (this.watchers === 0 && this.isNeeded && !stopIfHomeIsLost(this.member.settings, this.thread)) {
        const claim = await claimDirectory(this.member.settings.home, true)
        if (claim.claimed) await this.supervise(claim)
        await sleep(Polls.StandbyMs)
      }
    } catch (error) {
      this.fail(error)
    }
    if (this.isNeeded) this.isSeeking = false
    else await this.retire()
  }

  private get isMember(): boolean {
    return this.word(ThreadWord.Ticket) === this.member.ticket
  }

  private get isNeeded(): boolean {
    return !this.isCancelled && this.isMember && this.thread.state !== State.Failed
  }

  private word(word: ThreadWord): number {
    return Atomics.load(this.thread.control.words, threadWord(this.member.slot) + word)
  }

  private async retire(): Promise<void> {
    while (this.isMember && isInsideGate(this.word(ThreadWord.Gate))) await sleep(Polls.UnannouncedMs)
    this.hold!.release()
    this.report({ retired: true })
    this.onRetired!()
  }
}
