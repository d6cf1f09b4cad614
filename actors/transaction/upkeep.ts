import { Serial } from '../../src/common/serial.js'
import type { Engine } from '../../src/engine/engine.js'
import type { Purge } from './purge.js'

/**
 * Keeps work that frees pages (purge and trim) apart from work that needs them to stay (`verify`). While `verify` runs,
 * a checkpoint skips its purge and does not wait.
 */
export class Upkeep {
  private readonly engine: Engine
  private readonly purge: Purge
  private readonly turns = new Serial()
  /** Those that run or wait for their turn. */
  private verifications = 0

  constructor(engine: Engine, purge: Purge) {
    this.engine = engine
    this.purge = purge
  }

  get isIdle(): boolean {
    return this.turns.isIdle
  }

  async removeTombstones(): Promise<void> {
    if (this.verifications === 0) await this.turns.run(() => this.engine.driver.run(this.purge.run()))
  }

  async trimFiles(): Promise<void> {
    if (this.verifications === 0) await this.turns.run(() => this.engine.driver.run(this.purge.trimFiles()))
  }

  /** No page is freed by a purge or a trim while `work` runs. */
  verifying<T>(work: () => Promise<T>): Promise<T> {
    this.verifications++
    return this.turns.run(work).finally(() => this.verifications--)
  }

  drained(): Promise<unknown> {
    return this.turns.drained()
  }
}
