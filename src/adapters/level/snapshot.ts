import { AbstractSnapshot } from 'abstract-level'
import { invalid } from '../../common/errors.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import type { Reader } from './reader.js'

/** abstract-level's declarations leave the constructor out. */
const Base = AbstractSnapshot as new (options: object) => AbstractSnapshot

export class Snapshot extends Base {
  readonly #reader: Reader
  readonly #visibility: Visibility

  constructor(reader: Reader, options: object) {
    const visibility = reader.takeSnapshot()
    super(options)
    this.#reader = reader
    this.#visibility = visibility
  }

  /** What the `snapshot` option of a call sees, if it is set. */
  static visibilityOf(snapshot: object | null | undefined, reader: Reader): Visibility | undefined {
    if (snapshot == null) return undefined
    if (typeof snapshot === 'object' && #reader in snapshot && snapshot.#reader === reader) return snapshot.#visibility
    throw invalid('the option snapshot must be a snapshot of this database, taken since it was last opened')
  }

  async _close(): Promise<void> {
    this.#reader.release(this.#visibility)
  }
}
