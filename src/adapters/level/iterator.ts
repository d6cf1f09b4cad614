import { AbstractIterator } from 'abstract-level'
import type { Encoded, Reader } from './reader.js'
import { Scan, type Pair, type ScanOptions } from './scan.js'

/** abstract-level counts the limit, keeps calls apart, and builds the iterators of keys and of values on this one. */
export class EntryIterator extends AbstractIterator<object, Encoded, Encoded> {
  readonly #scan: Scan

  constructor(db: object, reader: Reader, options: ScanOptions) {
    const scan = new Scan(reader, options)
    super(db, options as object)
    this.#scan = scan
  }

  async _next(): Promise<Pair | undefined> {
    return (await this.#scan.take(1))[0]
  }

  /** It stops short only at the end, since some callers take a short result for that. */
  async _nextv(size: number): Promise<Pair[]> {
    const pairs: Pair[] = []
    while (pairs.length < size) {
      const more = await this.#scan.take(size - pairs.length)
      if (more.length === 0) break
      pairs.push(...more)
    }
    return pairs
  }

  _seek(target: Encoded): void {
    this.#scan.seek(target)
  }

  async _close(): Promise<void> {
    this.#scan.close()
  }
}
