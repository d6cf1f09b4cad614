// The `keyword=value` lines at the head of each database in a dump.
import { isUtf8 } from 'node:buffer'
import type { Descriptor } from '../../storage/records/descriptor.js'
import { Bytes } from '../../common/bytes.js'
import { invalid } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { isObject } from '../../common/options/checker.js'
import { checkIndexDefinition, checkIndexName } from '../../common/options/index-definition.js'
import { DATABASE_TYPES, KEY_ENCODINGS, VALUE_ENCODINGS } from '../../common/options/choices.js'
import { checkDatabaseOptions } from '../../common/options/options.js'
import { suggest } from '../../common/options/suggest.js'
import type { DatabaseOptions, DatabaseType } from '../../api/types/index.js'
import { appendEscaped, unescape, type ByteFormat } from './escapes.js'
import type { Backslashes } from './lmdb.js'
import { parseTaggedJson } from './tagged-json.js'

export type Settings = Omit<DatabaseOptions, 'create' | 'readOnly'>

export interface Header {
  name?: string
  format?: ByteFormat
  /** Whether the records of a recno or queue database come with their numbers. */
  hasKeys?: boolean
  /** Whether the records are sequences, each a name and its next number, and not those of a database. */
  isSequences?: boolean
  /** Whether mdb_dump wrote it. */
  isLmdb?: boolean
  backslashes?: Backslashes
  /** LMDB's flags for an order other than that of the bytes. */
  foreignOrders?: string[]
  settings: Settings
}

export const isNumbered = (type: DatabaseType | undefined): boolean => type === 'recno' || type === 'queue'

export function settingsOf({ name: _name, fileId: _fileId, hashSeed: _hashSeed, ...settings }: Descriptor): Settings {
  return settings
}

const escapeName = (name: string): string => {
  const escaped = new Bytes()
  appendEscaped(Buffer.from(name), 'print', escaped)
  return escaped.content().toString()
}

/** With no byte that a dump's reader could take for a line's end, or for another encoding. */
const asciiJson = (value: unknown): string =>
  JSON.stringify(value).replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)

/** In db_dump's order. As there, a setting at its default has no line. */
export function headerLines({ name, format, hasKeys, isSequences, settings }: Header): string[] {
  const { type, duplicates, minKeysPerPage, padByte, keyEncoding, valueEncoding } = settings
  const values = {
    VERSION: 3,
    format,
    database: name && escapeName(name),
    sequences: isSequences,
    type,
    recnum: settings.recordNumbers,
    bt_minkey: minKeysPerPage !== 2 && minKeysPerPage,
    h_ffactor: settings.fillFactor,
    renumber: settings.renumber,
    re_len: settings.recordLength,
    re_pad: padByte !== undefined && padByte !== 0x20 && `0x${padByte.toString(16)}`,
    extentsize: settings.extentSize,
    duplicates: duplicates !== undefined,
    dupsort: duplicates === 'sorted',
    db_pagesize: settings.pageSize,
    keys: hasKeys,
    key_encoding: keyEncoding !== 'binary' && !isNumbered(type) && keyEncoding,
    value_encoding: valueEncoding !== 'binary' && valueEncoding,
    expiry: settings.expiry,
    change_feed: settings.changeFeed,
  }
  return [
    ...Object.entries(values).flatMap(([keyword, value]) => (value ? `${keyword}=${value === true ? 1 : value}` : [])),
    ...Object.entries(settings.indexes ?? {}).map(
      ([name, definition]) => `index=${asciiJson({ name, ...definition })}`,
    ),
    'HEADER=END',
  ]
}

/** `value` is trimmed, and has a character for each byte. */
type Keyword = (value: string, header: Header) => unknown

function number(value: string): number {
  if (!/^(\d{1,15}|0x[0-9a-f]{1,12})$/i.test(value)) throw invalid(`${quote(value)} is not a number`)
  return Number(value)
}

function oneOf<T extends string>(value: string, ...choices: T[]): T {
  const choice = choices.find((each) => each === value.toLowerCase())
  if (choice === undefined) throw invalid(`${quote(value)} is not one of ${choices.join(', ')}`)
  return choice
}

const flag = (value: string): boolean => oneOf(value, '0', '1') === '1'

function nameOf(value: string): string {
  const bytes = unescape(Buffer.from(value, 'latin1'), 0, 'print')
  if (!isUtf8(bytes)) throw invalid("the database's name is not UTF-8")
  return bytes.toString()
}

function addIndex(value: string, { settings }: Header): void {
  const fields = parseTaggedJson(Buffer.from(value, 'latin1').toString())
  if (!isObject(fields)) throw invalid('an index is written as JSON, such as index={"name":"byEmail","key":"email"}')
  const { name, ...definition } = fields
  settings.indexes = { ...settings.indexes, [checkIndexName(name)]: checkIndexDefinition(name, definition) }
}

function lmdbSize(value: string, header: Header): void {
  if (!/^\d+$/.test(value)) throw invalid(`${quote(value)} is not a number`)
  header.isLmdb = true
}

const foreignOrder =
  (name: string): Keyword =>
  (value, header) =>
    flag(value) && (header.foreignOrders ??= []).push(name)

const KEYWORDS = new Map<string, Keyword>(
  Object.entries<Keyword>({
    version: (value) => oneOf(value, '2', '3'),
    format: (value, header) => (header.format = oneOf(value, 'bytevalue', 'print')),
    database: (value, header) => (header.name = nameOf(value)),
    subdatabase: (value, header) => (header.name = nameOf(value)),
    sequences: (value, header) => (header.isSequences = flag(value)),
    keys: (value, header) => (header.hasKeys = flag(value)),
    type: (value, { settings }) => (settings.type = oneOf(value, ...DATABASE_TYPES)),
    recnum: (value, { settings }) => (settings.recordNumbers = flag(value) || undefined),
    renumber: (value, { settings }) => (settings.renumber = flag(value) || undefined),
    bt_minkey: (value, { settings }) => (settings.minKeysPerPage = number(value)),
    h_ffactor: (value, { settings }) => (settings.fillFactor = number(value) || undefined),
    re_len: (value, { settings }) => (settings.recordLength = number(value) || undefined),
    // db_dump writes a number, and db_load is given the character itself.
    re_pad: (value, { settings }) => (settings.padByte = value.length > 1 ? number(value) : `${value} `.charCodeAt(0)),
    extentsize: (value, { settings }) => (settings.extentSize = number(value) || undefined),
    db_pagesize: (value, { settings }) => (settings.pageSize = number(value)),
    duplicates: (value, { settings }) =>
      (settings.duplicates = flag(value) ? (settings.duplicates ?? 'unsorted') : undefined),
    dupsort: (value, { settings }) =>
      (settings.duplicates = flag(value) ? 'sorted' : settings.duplicates && 'unsorted'),
    key_encoding: (value, { settings }) => (settings.keyEncoding = oneOf(value, ...KEY_ENCODINGS)),
    value_encoding: (value, { settings }) => (settings.valueEncoding = oneOf(value, ...VALUE_ENCODINGS)),
    expiry: (value, { settings }) => (settings.expiry = flag(value) || undefined),
    index: addIndex,
    change_feed: (value, { settings }) => (settings.changeFeed = flag(value) || undefined),
    // These describe Berkeley DB's own files, and change no record.
    h_nelem: number,
    db_lorder: number,
    nparts: number,
    chksum: flag,
    compressed: flag,
    // These are LMDB's.
    mapsize: lmdbSize,
    maxreaders: lmdbSize,
    mapaddr: (_value, header) => (header.isLmdb = true),
    dupfixed: flag,
    reversekey: foreignOrder('reversekey'),
    integerkey: foreignOrder('integerkey'),
    reversedup: foreignOrder('reversedup'),
    integerdup: foreignOrder('integerdup'),
    backslashes: (value, header) => (header.backslashes = oneOf<Backslashes>(value, 'doubled', 'bare')),
  }),
)

/** Takes one `keyword=value`, in any letter case. */
export function applyKeyword(line: Buffer, header: Header): void {
  const text = line.toString('latin1')
  const equals = text.indexOf('=')
  if (equals < 0) throw invalid(`${quote(line.toString())} is not of the form keyword=value`)
  const name = text.slice(0, equals).trim().toLowerCase()
  const keyword = KEYWORDS.get(name)
  if (!keyword) {
    const meant = suggest(name, [...KEYWORDS.keys()])
    throw invalid(`${quote(name)} is not a keyword of a dump.${meant ? ` Did you mean ${meant}?` : ''}`)
  }
  const before = { ...header.settings }
  const value = text.slice(equals + 1)
  // A name may start or end with a space.
  keyword(name.endsWith('database') ? value : value.trim(), header)
  for (const [option, now] of Object.entries(header.settings)) {
    if (now !== before[option as keyof Settings]) checkDatabaseOptions({ [option]: now })
  }
}
