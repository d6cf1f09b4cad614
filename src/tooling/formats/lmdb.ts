// What is particular to the dumps of LMDB's mdb_dump.
import { invalid } from '../../common/errors.js'
import { escapedByteAt, unescape } from './escapes.js'

/** How `mdb_dump -p` wrote a backslash in the data. Older releases, such as 0.9.24, write it bare. */
export type Backslashes = 'doubled' | 'bare'

const BACKSLASH = 0x5c

const ambiguous = (problem: string): Error =>
  invalid(
    `${problem}. Run mdb_dump again without -p or, if you know how this one writes a backslash, ` +
      'say so with -c backslashes=bare or -c backslashes=doubled',
  )

/** mdb_dump escapes only what is not printable, and in lower case. Negative if the backslash starts no such escape. */
function lmdbEscapeAt(line: Buffer, backslash: number): number {
  const byte = escapedByteAt(line, backslash + 1)
  const isEscape = byte >= 0 && (byte < 0x20 || byte > 0x7e)
  return isEscape && !/[A-F]/.test(line.toString('latin1', backslash + 1, backslash + 3)) ? byte : -1
}

/** Reads the fields of `mdb_dump -p`, whose header does not say how backslashes are written. It refuses to guess. */
export class LmdbText {
  #hasBareBackslash = false
  #hasEscape = false

  unescape(line: Buffer, start: number, backslashes: Backslashes | undefined): Buffer {
    if (backslashes === 'doubled') return unescape(line, start, 'print')
    const bytes = Buffer.allocUnsafe(line.length - start)
    let length = 0
    for (let index = start; index < line.length; index++) {
      const escaped = line[index] === BACKSLASH ? lmdbEscapeAt(line, index) : -1
      if (line[index] === BACKSLASH && !backslashes) this.#checkUnambiguous(line, index, escaped >= 0)
      bytes[length++] = escaped < 0 ? line[index] : escaped
      if (escaped >= 0) index += 2
    }
    return bytes.subarray(0, length)
  }

  #checkUnambiguous(line: Buffer, backslash: number, isEscape: boolean): void {
    if (line[backslash + 1] === BACKSLASH) {
      throw ambiguous(`column ${backslash + 1} has two backslashes, which some releases of mdb_dump write for one`)
    }
    if (isEscape) this.#hasEscape = true
    else this.#hasBareBackslash = true
    if (this.#hasEscape && this.#hasBareBackslash) {
      throw ambiguous('this dump has bare backslashes, so its escapes, such as \\0a, cannot be told from text')
    }
  }
}
