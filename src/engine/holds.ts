export const enum HoldKind {
  /** Checkpoints go on, but remove no log and cut or delete no data file. */
  Copy,
  /** No purge or checkpoint runs. */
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
  private readonly held = new Map<number, { slot: number; kind: HoldKind; end: () => void }>()
  private lastId = 0

  constructor(epoch: number) {
    this.epoch = epoch
  }

  take(slot: number, kind: HoldKind): { hold: Hold; released: Promise<void> } {
    const id = ++this.lastId
    const released = new Promise<void>((end) => this.held.set(id, { slot, kind, end }))
    return { hold: { epoch: this.epoch, id }, released }
  }

  has(wanted: HoldKind): boolean {
    return [...this.held.values()].some(({ kind }) => kind === wanted)
  }

  release({ epoch, id }: Hold): void {
    if (epoch !== this.epoch) return
    this.held.get(id)?.end()
    this.held.delete(id)
  }

  releaseThread(thread: number): void {
    for (const [id, { slot }] of this.held) if (slot === thread) this.release({ epoch: this.epoch, id })
  }
}
