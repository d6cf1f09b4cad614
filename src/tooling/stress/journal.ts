import { appendFileSync, closeSync, openSync } from 'node:fs'
import { readdir, readFile, rm } from 'node:fs/promises'
import { join } from 'node:path'

const BATCH_CHARACTERS = 64 * 1024

/** One thread's notes, a line of JSON each. They are in a file because that outlives the thread and its process. */
export class Journal {
  /** How many characters it has taken. */
  length = 0
  readonly #descriptor: number
  readonly #batchCharacters: number
  #pending = ''

  /** `mayBeKilled` writes each note before `add` returns. */
  constructor(directory: string, name: string, mayBeKilled: boolean) {
    this.#descriptor = openSync(join(directory, name), 'ax')
    this.#batchCharacters = mayBeKilled ? 0 : BATCH_CHARACTERS
  }

  add(note: unknown): void {
    const line = `${JSON.stringify(note) ?? 'null'}\n`
    this.#pending += line
    this.length += line.length
    if (this.#pending.length > this.#batchCharacters) this.flush()
  }

  close(): void {
    this.flush()
    closeSync(this.#descriptor)
  }

  flush(): void {
    appendFileSync(this.#descriptor, this.#pending)
    this.#pending = ''
  }
}

/** Reads and removes every journal, in the order of their names. A line cut short by a kill was never recorded. */
export async function takeJournals(directory: string): Promise<unknown[]> {
  const notes: unknown[] = []
  for (const name of (await readdir(directory)).sort(new Intl.Collator('en', { numeric: true }).compare)) {
    const file = join(directory, name)
    for (const line of (await readFile(file, 'utf8')).split('\n').slice(0, -1)) notes.push(JSON.parse(line))
    await rm(file)
  }
  return notes
}
