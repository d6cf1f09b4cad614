import { checkName, EnvironmentHandle } from '../../api/environment.js'
import { invalid } from '../../common/errors.js'
import { describeValue, quote } from '../../common/printable.js'
import type { LoadedRecord } from '../formats/parser.js'
import type { Job } from './job.js'

/** For each sequence, the first number that nobody has reserved. */
export async function sequencesOf({ env }: Job): Promise<Map<string, number>> {
  return (await (await EnvironmentHandle.backendOf(env).findSequences())?.list()) ?? new Map()
}

/** The sequences of a load's input. They are part of no transaction, so they wait until all of it has been read. */
export class LoadedSequences {
  readonly #nextByName = new Map<string, number>()

  add({ key, value }: LoadedRecord): void {
    const name = checkName(Buffer.isBuffer(key) ? key.toString() : key, 'sequence')
    const next = Buffer.isBuffer(value) && /^-?\d+$/.test(value.toString()) ? Number(value.toString()) : value
    if (typeof next !== 'number' || !Number.isSafeInteger(next)) {
      throw invalid(
        `the next number of the sequence ${quote(name)} must be a safe integer, not ${describeValue(value)}`,
      )
    }
    this.#nextByName.set(name, Math.max(next, this.#nextByName.get(name) ?? next))
  }

  /** A sequence that is further on already stays there. */
  async store({ env }: Job): Promise<void> {
    if (this.#nextByName.size === 0) return
    const sequences = await EnvironmentHandle.backendOf(env).createSequences()
    await Promise.all(Array.from(this.#nextByName, ([name, next]) => sequences.reserve(name, 0, next)))
  }
}
