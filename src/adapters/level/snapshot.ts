import { AbstractSnapshot } from 'abstract-level'
import { invalid } from '../../common/errors.js'
import type { Reader } from './reader.js'

/** abstract-level's declarations leave the constructor out. */
const Base = AbstractSnapshot as new (options: object) => AbstractSnapshot

export class Snapshot extends Base {
  readonly #reader: Reader
  readonly #view: object

  constructor(reader: Reader, options: object) {
    const view = reader.takeSnapshot()
    super(options)
    this.#reader = reader
    this.#view = view
  }

  /** What the `snapshot` option of a call sees, if it is set. */
  static viewOf(snapshot: object | null | undefined, reader: Reader): object | undefined {
    if (snapshot == null) return undefined
    if (typeof snapshot === 'object' && #reader in snapshot && snapshot.#reader === reader) return snapshot.#view
    throw invalid('the option snapshot must be a snapshot of this database, taken since it was last opened')
  }

  async _close(): Promise<void> {
    this.#reader.release(this.#view)
  }
}
