import { nextTurn, sleep } from '../../runtime/clock.js'
import { nap } from '../../runtime/memory/region.js'

/** Seeded delays for one client: mostly none or a turn of the event loop, now and then up to `maxMs`. */
export class Jitter {
  constructor(
    readonly maxMs: number,
    public random: () => number,
  ) {}

  async delay(): Promise<void> {
    const ms = this.#nextMs()
    if (ms > 0) await (ms < 1 ? nextTurn() : sleep(ms))
  }

  block(): void {
    const ms = this.#nextMs()
    if (ms > 0) nap(ms)
  }

  #nextMs(): number {
    return this.random() < 0.5 ? 0 : this.maxMs * Math.min(1, 1.25 * this.random() ** 3)
  }
}
