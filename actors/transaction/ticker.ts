import type { Log } from '../../src/regions/log/log.js'
import { Polls } from '../../src/runtime/memory/pacing.js'

/** The environment counts as idle once its log has not grown for this many ticks. */
const IDLE_TICKS = 20

/** Calls a function ten times a second, and less often while the environment is idle. */
export class Ticker {
  private readonly log: Log
  private readonly tick: () => Promise<void>
  private timer: NodeJS.Timeout | undefined = undefined
  private ticksIdle = 0
  private endAtLastTick = 0

  constructor(log: Log, tick: () => Promise<void>) {
    this.log = log
    this.tick = tick
  }

  get isRunning(): boolean {
    return this.timer !== undefined
  }

  start(): void {
    const { end } = this.log
    this.ticksIdle = end === this.endAtLastTick ? this.ticksIdle + 1 : 0
    this.endAtLastTick = end
    const tick = (): void => {
      this.start()
      void this.tick()
    }
    // Idle environments tick at the same moments, so that their thread wakes once for all of them.
    const idleMs = Polls.IdleTickMs - ((Math.round(performance.now()) + Polls.TickMs) % Polls.IdleTickMs) + Polls.TickMs
    this.timer = setTimeout(tick, this.ticksIdle < IDLE_TICKS ? Polls.TickMs : idleMs)
  }

  stop(): void {
    clearTimeout(this.timer)
    this.timer = undefined
  }
}
