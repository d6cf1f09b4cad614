const BUCKETS_PER_DOUBLING = 16
/** From a microsecond to over an hour. */
const BUCKETS = 32 * BUCKETS_PER_DOUBLING

/** Steps and their latencies so far, as plain data. */
export interface Counts {
  /** By client. */
  steps: number[]
  /** A histogram whose buckets are 4.4 % wide. */
  latencies: number[]
}

export const noCounts = (clients: number): Counts => ({
  steps: new Array<number>(clients).fill(0),
  latencies: new Array<number>(BUCKETS).fill(0),
})

export const totalOf = (counts: number[]): number => counts.reduce((sum, count) => sum + count, 0)

/** The upper edge of the bucket that holds this fraction of the steps. */
export function percentileMs({ latencies }: Counts, fraction: number): number {
  let left = Math.ceil(totalOf(latencies) * fraction)
  if (left === 0) return 0
  const bucket = latencies.findIndex((count) => (left -= count) <= 0)
  return Number((2 ** (bucket / BUCKETS_PER_DOUBLING) / 1000).toPrecision(3))
}

/** Counts in shared memory, so that they outlive a killed thread. Each word has one writer at a time. */
export class Tally {
  readonly #steps: Float64Array
  readonly #latencies: Float64Array

  constructor(
    readonly buffer: SharedArrayBuffer,
    clients: number,
  ) {
    this.#steps = new Float64Array(buffer, 0, clients)
    this.#latencies = new Float64Array(buffer, this.#steps.byteLength)
  }

  static continuing({ steps, latencies }: Counts, threads: number): Tally {
    const bytes = (steps.length + threads * BUCKETS) * Float64Array.BYTES_PER_ELEMENT
    const tally = new Tally(new SharedArrayBuffer(bytes), steps.length)
    tally.#steps.set(steps)
    tally.#latencies.set(latencies)
    return tally
  }

  stepsOf(client: number): number {
    return this.#steps[client]
  }

  count(thread: number, client: number, latencyMs: number): void {
    const bucket = Math.ceil(Math.log2(Math.max(1, latencyMs * 1000)) * BUCKETS_PER_DOUBLING)
    this.#latencies[thread * BUCKETS + Math.min(bucket, BUCKETS - 1)]++
    this.#steps[client]++
  }

  read(): Counts {
    const { latencies } = noCounts(0)
    this.#latencies.forEach((count, index) => (latencies[index % BUCKETS] += count))
    return { steps: [...this.#steps], latencies }
  }
}
