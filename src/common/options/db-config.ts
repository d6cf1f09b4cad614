import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { ClowderError, codeOf, invalid, messageOf } from '../errors.js'
import { printable, quote } from '../printable.js'
import { BadValue, type DbConfig, DIRECTIVES } from './directives.js'
import { LineReader } from './line-reader.js'
import { suggest } from './suggest.js'

export type { ConfiguredOptions, DbConfig } from './directives.js'

export const CONFIG_FILE = 'DB_CONFIG'
const MAX_FILE_BYTES = 1024 * 1024

/** Reads the environment's DB_CONFIG. With no such file, nothing is set. */
export function readDbConfig(home: string): DbConfig {
  const path = join(home, CONFIG_FILE)
  return parseDbConfig(readSmallFile(path), printable(path))
}

function readSmallFile(path: string): Buffer {
  try {
    const stats = statSync(path)
    if (stats.isFile() && stats.size <= MAX_FILE_BYTES) return readFileSync(path)
  } catch (cause) {
    const code = codeOf(cause)
    if (code === 'ENOENT' || code === 'ENOTDIR') return Buffer.alloc(0)
    const detail = printable(`cannot read ${path}: ${messageOf(cause)}`)
    throw new ClowderError(code === 'EACCES' || code === 'EPERM' ? 'EACCES' : 'EIO', detail, { cause })
  }
  throw invalid(`${printable(path)} must be a text file of at most ${MAX_FILE_BYTES} bytes.`)
}

/** Of two lines that set the same thing, the later wins. `source` names the file in messages. */
export function parseDbConfig(content: Buffer, source: string): DbConfig {
  const config: DbConfig = { options: {}, replication: {}, warnings: [] }
  const reader = new LineReader(source, MAX_FILE_BYTES)
  for (const { number, bytes } of [...reader.push(content), ...reader.end()]) {
    // Where line endings are mixed, a comment must not swallow the line after a lone CR.
    for (const text of bytes.toString().split(/[\r\n]/)) {
      const [name, ...values] = text
        .replace(/(^|\s)#.*/s, '')
        .trim()
        .split(/\s+/)
      if (name) apply(name, values, config, `${source} line ${number}`)
    }
  }
  return config
}

function apply(name: string, values: string[], config: DbConfig, place: string): void {
  const directive = DIRECTIVES.get(name.toLowerCase())
  if (!directive) throw invalid(`${place}: ${quote(name)} is not a directive. ${adviceFor(name)}`)
  try {
    if (values.length === 0) throw new BadValue('needs a value.')
    const effect = directive(values, config)
    const warning = effect === false ? 'does not apply to clowderdb and is ignored.' : effect
    if (typeof warning === 'string') config.warnings.push(`${place}: ${quote([name, ...values].join(' '))} ${warning}`)
  } catch (error) {
    throw error instanceof BadValue ? invalid(`${place}: ${name.toLowerCase()} ${error.message}`) : error
  }
}

function adviceFor(name: string): string {
  const meant = /[=:,;]/.test(name) ? undefined : suggest(name, [...DIRECTIVES.keys()])
  return meant ? `Did you mean ${meant}?` : 'A line is a name and its values with spaces between, or a # comment.'
}
