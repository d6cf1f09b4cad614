// A record on each line: {"key":…,"value":…}. It may name its "database", and the first of a database its "options".
// One that "expires" has that time. An empty database with indexes or expiry has a line with no key and value.
// A sequence is {"sequence":…,"next":…}.
import { constants, isUtf8 } from 'node:buffer'
import { DEFAULT_PAGE_BYTES } from '../../storage/records/descriptor.js'
import { isDate } from '../../common/codecs/shapes.js'
import { invalid } from '../../common/errors.js'
import { describeValue, quote } from '../../common/printable.js'
import { isObject } from '../../common/options/checker.js'
import type { Line } from '../../common/options/line-reader.js'
import { checkDatabaseOptions } from '../../common/options/options.js'
import { isNumbered, type Header, type Settings } from './header.js'
import type { Amend, LoadedRecord, Parser, Section } from './parser.js'
import { parseTaggedJson } from './tagged-json.js'

const DEFAULTS: Settings = {
  type: 'btree',
  keyEncoding: 'ordered',
  valueEncoding: 'msgpack',
  pageSize: DEFAULT_PAGE_BYTES,
}
const FIELDS = ['key', 'value', 'expires', 'database', 'options']

/** Those that differ from `openDatabase`'s defaults, if any do. */
export function unusualSettings(settings: Settings): Settings | undefined {
  const unusual = Object.entries(settings).filter(
    ([name, value]) =>
      value !== DEFAULTS[name as keyof Settings] && !(name === 'keyEncoding' && isNumbered(settings.type)),
  )
  return unusual.length > 0 ? Object.fromEntries(unusual) : undefined
}

export class JsonLinesParser implements Parser {
  readonly isRaw = false
  readonly maxLineBytes = constants.MAX_STRING_LENGTH
  readonly #amend: Amend
  /** The "database" of the last record. */
  #current: { name: unknown } | undefined

  constructor(amend: Amend) {
    this.#amend = amend
  }

  take({ number, bytes }: Line): Array<Section | LoadedRecord> {
    if (!isUtf8(bytes)) throw invalid('it is not UTF-8. Save the file as UTF-8')
    const text = bytes.toString().trim()
    if (text === '' || text.startsWith('#') || text.startsWith('//')) return []
    if (text === '[') throw invalid("it starts a JSON array. Put one record on each line, as jq -c '.[]' does")
    const fields = parseTaggedJson(text)
    if (isObject(fields) && 'sequence' in fields) return this.#sequence(number, fields)
    const { key, value, expires, database: name, options } = checkFields(fields)
    const records = key === undefined ? [] : [{ line: number, key, value, expiresAt: timeOf(expires) }]
    if (this.#current && this.#current.name === name && options === undefined) return records
    if (name !== undefined && typeof name !== 'string') throw invalid(`"database" cannot be ${describeValue(name)}`)
    const { create: _create, readOnly: _readOnly, ...settings } = checkDatabaseOptions(options)
    this.#current = { name }
    return [this.#section(number, { name, settings }), ...records]
  }

  end(): Section[] {
    return []
  }

  #sequence(line: number, { sequence, next, ...others }: Record<string, unknown>): [Section, LoadedRecord] {
    if (Object.keys(others).length > 0) throw invalid('a line with "sequence" has only that and "next"')
    this.#current = undefined
    return [this.#section(line, { isSequences: true, settings: {} }), { line, key: sequence, value: next }]
  }

  #section(line: number, header: Header): Section {
    this.#amend(header)
    return { line, header }
  }
}

function timeOf(expires: unknown): number | undefined {
  if (expires === undefined) return undefined
  if (isObject(expires) && isDate(expires) && expires.getTime() > 0) return expires.getTime()
  throw invalid(
    `"expires" must be a time after 1970, such as {"$date":"2030-01-01T00:00:00Z"}, not ${describeValue(expires)}`,
  )
}

function checkFields(record: unknown): Record<string, unknown> {
  const shape = 'each line must be an object with "key" and "value"'
  if (!isObject(record) || Array.isArray(record)) throw invalid(`${shape}, not ${describeValue(record)}`)
  const unknown = Object.keys(record).find((name) => !FIELDS.includes(name))
  if (unknown !== undefined) throw invalid(`${shape}, and this one has ${quote(unknown)}`)
  const isOptionsOnly =
    record.options !== undefined && Object.keys(record).every((name) => name === 'options' || name === 'database')
  if (!isOptionsOnly && (record.key === undefined || record.value === undefined)) throw invalid(shape)
  return record
}
