import type { LogRetention } from './log-retention.js'

export const enum HoldKind {
  /** Checkpoints go on, but keep the log that the copy needs, and cut or delete no data file. */
  Copy,
  /** Checkpoints go on, but no purge runs and no file is trimmed. */
  Verify,
}

/** Good until it is released, its thread ends or the engine restarts. */
export interface Hold {
  epoch: number
  id: number
}

/** What the transaction actor has promised to threads that read whole files. */
export class Holds {
  private readonly epoch: number
  private readonly held = new Map<number, { slot: number; kind: HoldKind; logFrom: number; end: () => void }>()
  private readonly retention: LogRetention
  private lastId = 0

  constructor(epoch: number, retention: LogRetention) {
    this.retention = retention
    this.epoch = epoch
  }

  take(slot: number, kind: HoldKind, logFrom = Infinity): { hold: Hold; released: Promise<void> } {
    const id = ++this.lastId
    const released = new Promise<void>((end) => this.held.set(id, { slot, kind, logFrom, end }))
    this.holdLog()
    return { hold: { epoch: this.epoch, id }, released }
  }

  has(wanted: HoldKind): boolean {
    return [...this.held.values()].some(({ kind }) => kind === wanted)
  }

  release({ epoch, id }: Hold): void {
    if (epoch !== this.epoch) return
    this.held.get(id)?.end()
    this.held.delete(id)
    this.holdLog()
  }

  releaseThread(thread: number): void {
    for (const [id, { slot }] of this.held) if (slot === thread) this.release({ epoch: this.epoch, id })
  }

  private holdLog(): void {
    const oldest = Math.min(...[...this.held.values()].map(({ logFrom }) => logFrom))
    this.retention.hold('backup', oldest === Infinity ? 0 : oldest)
  }
}
