import { appendFile, writeFile } from 'node:fs/promises'
import { ClowderError, codeOf, messageOf } from '../../../common/errors.js'
import type { Attempt, Operation } from './history.js'

const EVENTS_PER_WRITE = 10_000

/** Writes list-append histories as the JSON array that elle-cli reads: an invocation and a completion per attempt. */
export class ElleFile {
  readonly #file: string
  #events = 0
  #firstKey = 0
  #firstProcess = 0

  private constructor(file: string) {
    this.#file = file
  }

  static async create(file: string): Promise<ElleFile> {
    await writeFile(file, '[').catch((cause: unknown) => {
      const detail = `cannot write the history to "${file}" (${messageOf(cause)}).`
      throw new ClowderError(codeOf(cause) ?? 'EIO', detail, { cause })
    })
    return new ElleFile(file)
  }

  /** Each history is independent of those before, so its keys and processes are numbered after theirs. */
  async add(history: readonly Attempt[]): Promise<void> {
    const events = history.flatMap((attempt) => [
      { attempt, type: 'invoke', atMs: attempt.startMs },
      { attempt, type: attempt.outcome, atMs: attempt.endMs },
    ])
    events.sort((a, b) => a.atMs - b.atMs)
    for (let start = 0; start < events.length; start += EVENTS_PER_WRITE) {
      const lines = events.slice(start, start + EVENTS_PER_WRITE).map(({ attempt, type }) => this.#line(attempt, type))
      await appendFile(this.#file, lines.join(''))
    }
    const [firstKey, firstProcess] = [this.#firstKey, this.#firstProcess]
    for (const { operations, process } of history) {
      this.#firstProcess = Math.max(this.#firstProcess, firstProcess + process + 1)
      for (const [, key] of operations) this.#firstKey = Math.max(this.#firstKey, firstKey + key + 1)
    }
  }

  async close(): Promise<void> {
    await appendFile(this.#file, '\n]\n')
  }

  #line({ process, operations }: Attempt, type: string): string {
    const show = ([action, key, value]: Operation) => [
      action,
      this.#firstKey + key,
      action === 'r' && type !== 'ok' ? null : value,
    ]
    const index = this.#events++
    const event = { index, process: this.#firstProcess + process, type, f: 'txn', value: operations.map(show) }
    return `${index === 0 ? '' : ','}\n${JSON.stringify(event)}`
  }
}
