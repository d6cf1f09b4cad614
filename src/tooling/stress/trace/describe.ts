// Traced calls in words.
import { inspect } from 'node:util'
import type { RecordCodec } from '../../../api/record-codec.js'
import { Bytes } from '../../../common/bytes.js'
import { describeKey } from '../../../common/codecs/index.js'
import { indexKeyCodec } from '../../../common/codecs/index-key.js'
import { Tag } from '../../../common/codecs/ordered-format.js'
import { printable, quote } from '../../../common/printable.js'
import type { CallRecord, Interval, Stored } from './tracer.js'

const SHOWN_KEYS = 4
const SHOWN_VALUE_CHARS = 70

export const bytesOf = (stored: Stored): Bytes => Bytes.from(Buffer.from(stored, 'latin1'))

const plainName = (name: string): string => (/^[\w.-]+$/.test(name) ? name : quote(name))

/** Undefined if it is no whole key, as one that was too long for the database is not. */
export function decodedKey(stored: Stored, codec: RecordCodec | undefined): unknown {
  try {
    const { buffer, length } = bytesOf(stored)
    return (codec?.keys ?? indexKeyCodec).decode(buffer, 0, length)
  } catch {
    return undefined
  }
}

/** With no codec, it is an index key. */
export const showKey = (stored: Stored, codec: RecordCodec | undefined): string =>
  describeKey(decodedKey(stored, codec) ?? Buffer.from(stored, 'latin1'))

function showValue(value: Stored | number, codec: RecordCodec): string {
  if (typeof value === 'number') return `(${value} bytes)`
  const decoded = codec.decodeValue(bytesOf(value))
  const text = typeof decoded === 'string' ? quote(decoded) : inspect(decoded, { breakLength: Infinity, compact: true })
  return text.length > SHOWN_VALUE_CHARS ? `${text.slice(0, SHOWN_VALUE_CHARS)}...` : text
}

function showKeys(keys: Stored[], count: number, codec: RecordCodec): string {
  const shown = keys.slice(0, SHOWN_KEYS).map((key) => showKey(key, codec))
  return shown.join(', ') + (count > shown.length ? ` and ${count - shown.length} more` : '')
}

/** Whether `high` is what `pastPrefix` makes of `low`. */
function isPrefix({ low, high }: Interval): boolean {
  const next = low.slice(0, -1) + String.fromCharCode(low.charCodeAt(low.length - 1) + 1)
  return low !== '' && (high === next || high === low + String.fromCharCode(Tag.More))
}

function showRange(range: Interval, codec: RecordCodec | undefined): string {
  const { low, high } = range
  const isKey = (stored: Stored): boolean => {
    const key = decodedKey(stored, codec)
    if (key === undefined) return false
    const encoded = new Bytes()
    if (codec) codec.encodeKey(key, encoded)
    else indexKeyCodec.encode(key, encoded)
    return encoded.compare(bytesOf(stored)) === 0
  }
  /** An exclusive lower or inclusive upper bound is the key with a zero byte after it. */
  const bound = (stored: Stored, exact: string, past: string): string =>
    stored.endsWith('\0') && isKey(stored.slice(0, -1))
      ? `${past} ${showKey(stored.slice(0, -1), codec)}`
      : `${exact} ${showKey(stored, codec)}`
  if (high === `${low}\0`) return showKey(low, codec)
  if (isPrefix(range) && (codec === undefined || typeof decodedKey(low, codec) !== 'number'))
    return `prefix ${showKey(codec ? low : low + String.fromCharCode(Tag.End, Tag.End), codec)}`
  return [low && bound(low, '>=', '>'), high && bound(high, '<', '<=')].filter(Boolean).join(' ')
}

const isWriteOfValue = ({ name }: CallRecord): boolean => /^(put|putStream|append|cursor\.update)$/.test(name)

/** The call and its arguments, such as `put accounts "alice" = 90`. */
export function showRequest(record: CallRecord, codec: RecordCodec | undefined): string {
  const { name, database, index, keys = [], range, value, subject } = record
  const words = [name]
  if (database !== undefined) words.push(plainName(database) + (index === undefined ? '' : `/${plainName(index)}`))
  if (subject !== undefined)
    words.push(quote(name.startsWith('locks') ? bytesOf(subject).content().toString() : subject))
  if (codec && range) words.push(showRange(range, index === undefined ? codec : undefined))
  else if (codec && !findsKeys(record)) words.push(showKeys(keys, keys.length, codec))
  if (codec && value !== undefined && isWriteOfValue(record)) words.push(`= ${showValue(value, codec)}`)
  return printable(words.filter(Boolean).join(' '))
}

const findsKeys = ({ name, range, result }: CallRecord): boolean =>
  range !== undefined ||
  name === 'consume' ||
  name === 'getAt' ||
  (result === true && /^cursor\.(?!update|delete)/.test(name))

function outcomeOf(record: CallRecord, codec: RecordCodec | undefined): string | undefined {
  const { name, keys = [], value, values, result, error } = record
  if (error !== undefined) return `throws ${error}`
  if (!codec || isWriteOfValue(record)) return result === undefined || result === true ? undefined : String(result)
  if (name === 'range' || name === 'keys') return result === 0 ? 'nothing' : showKeys(keys, Number(result), codec)
  if (values) return values.map((each) => (each === null ? 'undefined' : showValue(each, codec))).join(', ')
  const found = findsKeys(record) ? keys.map((key) => showKey(key, codec)) : []
  if (value !== undefined) found.push(showValue(value, codec))
  if (found.length > 0) return found.join(' = ')
  if (name === 'update' || (result === false && !/(has|delete)$/.test(name))) return 'undefined'
  return result === undefined ? undefined : String(result)
}

/** The same with its outcome, such as `get accounts "alice" → 100`. */
export function showCall(record: CallRecord, codec: RecordCodec | undefined): string {
  const outcome = outcomeOf(record, codec)
  return showRequest(record, codec) + (outcome === undefined ? '' : ` → ${printable(outcome)}`)
}

/** A caller that is among the lines at which the transaction began adds nothing. */
export const showSites = (sites: string[] = [], beginning: string[] = []): string =>
  printable(sites.filter((site, at) => at === 0 || !beginning.includes(site)).join(' < '))

/** Rows with their columns lined up. One long cell pushes only its own row out. */
export function aligned(rows: string[][], maxWidth = 64): string[] {
  const widthOf = (column: number): number =>
    rows.reduce((width, row) => (row[column].length <= maxWidth ? Math.max(width, row[column].length) : width), 0)
  const widths = rows[0]?.map((_, column) => widthOf(column)) ?? []
  return rows.map((row) =>
    row
      .flatMap((cell, column) => (widths[column] === 0 && cell === '' ? [] : [cell.padEnd(widths[column])]))
      .join('  ')
      .trimEnd(),
  )
}
