import type { Readable, Writable } from 'node:stream'
import { codeOf } from '../../common/errors.js'
import { printable } from '../../common/printable.js'
import { ioError } from '../../runtime/fs/directory.js'
import { ExitCode } from './exit-codes.js'

export type Screen = Writable & { isTTY?: boolean; columns?: number; rows?: number }

/** All that a command has of its process. */
export interface Surroundings {
  readonly stdin: Readable & { isTTY?: boolean }
  readonly stdout: Screen
  readonly stderr: Screen
  readonly variables: Record<string, string | undefined>
  /** Aborted by the first SIGINT or SIGTERM. */
  readonly signal: AbortSignal
}

const CLEAR_LINE = '\r\x1b[K'

/** Results go to standard output, and everything else to standard error. */
export class Terminal {
  readonly surroundings: Surroundings
  /** What the process ends with, unless the command throws. */
  exitCode = ExitCode.Success
  #showsProgress = false

  constructor(surroundings: Surroundings) {
    this.surroundings = surroundings
    // Each write gets its error through its own callback.
    surroundings.stdout.on('error', () => undefined)
    surroundings.stderr.on('error', () => undefined)
  }

  readonly write = (output: Uint8Array | string): Promise<void> => {
    const { stdout } = this.surroundings
    if (stdout.isTTY) this.clearProgress()
    return new Promise((resolve, reject) => {
      stdout.write(output, (error) => {
        if (!error) resolve()
        else reject(codeOf(error) === 'EPIPE' ? error : ioError('write', 'the output', error))
      })
    })
  }

  /** The lines must be printable already. */
  print(lines: readonly string[]): Promise<void> {
    return this.write(lines.map((line) => `${line}\n`).join(''))
  }

  /** One line, whatever the message holds. */
  warn(message: string): void {
    this.clearProgress()
    this.surroundings.stderr.write(`clowder: ${printable(message)}\n`)
  }

  /** Replaces the last report, and shows only on a terminal. */
  readonly progress = (text: string): void => {
    const { stderr } = this.surroundings
    if (!stderr.isTTY) return
    this.#showsProgress = true
    stderr.write(CLEAR_LINE + printable(text).slice(0, (stderr.columns || 80) - 1))
  }

  clearProgress(): void {
    if (this.#showsProgress) this.surroundings.stderr.write(CLEAR_LINE)
    this.#showsProgress = false
  }
}
