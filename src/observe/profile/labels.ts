import { printable } from '../../common/printable.js'
import type { LockMode } from '../../api/types/locks.js'
import type { Cause, Frame, HoldPart, HoldParts, LockedObject, ProfileKey } from '../../api/types/profile.js'
import { OTHER_NAMES } from '../recorder/tally.js'
import { UNNAMED } from '../recorder/transaction-kinds.js'
import { NO_TRANSACTION } from './recording.js'

const MAX_KEY_CHARACTERS = 120

export const CAUSES: readonly Cause[] = ['lock', 'mutex', 'logSync', 'pageRead']

export const CAUSE_LABELS: Record<Cause, string> = {
  lock: 'Locks',
  mutex: 'Region mutexes',
  logSync: 'Log syncs',
  pageRead: 'Page reads',
}

export const PART_LABELS: Record<HoldPart, string> = {
  await: 'other awaits',
  work: 'its own code',
  eventLoop: 'a blocked event loop',
  otherProcess: 'its own process, between calls',
  database: 'database calls',
  commit: 'the commit',
  deadlock: 'deadlocks',
  preempted: 'waiting for a core',
  recording: 'this profile',
  unknown: 'not recorded',
}

/** Largest first. */
export const entriesOf = (parts: HoldParts): Array<[HoldPart, number]> =>
  (Object.entries(parts) as Array<[HoldPart, number]>).sort((a, b) => b[1] - a[1])

/** As in "other awaits 91%, database calls 8%". Parts under a hundredth are left out. */
export function partsLabel(parts: HoldParts): string {
  const wholeMs = entriesOf(parts).reduce((sum, [, ms]) => sum + ms, 0)
  const shown = entriesOf(parts).filter(([, ms]) => ms >= wholeMs / 100)
  return shown.map(([part, ms]) => `${PART_LABELS[part]} ${percentLabel(ms, wholeMs)}`).join(', ')
}

export function shorten(text: string, maxCharacters: number): string {
  const characters = [...text]
  return characters.length > maxCharacters ? `${characters.slice(0, maxCharacters - 1).join('')}…` : text
}

function spell(key: ProfileKey | undefined): string {
  if (key === undefined) return ''
  if (typeof key === 'string') return `"${key}"`
  if (typeof key !== 'object' || key === null) return String(key)
  if (Array.isArray(key)) return `[${key.map(spell).join(', ')}]`
  if ('bigint' in key) return `${key.bigint}n`
  if ('number' in key) return key.number
  if ('date' in key) return key.date
  if ('hex' in key) return `0x${key.hex}`
  if ('redacted' in key) return `key #${key.redacted}`
  return `range ${spell(key.from) || 'start'} to ${spell(key.to) || 'end'}`
}

export const keyLabel = (key: ProfileKey): string =>
  key === null ? 'every key' : printable(shorten(spell(key), MAX_KEY_CHARACTERS))

export function objectLabel({ database, key }: LockedObject): string {
  if (database === undefined) return `lock ${keyLabel(key)}`
  return `${typeof key === 'number' ? 'key ' : ''}${keyLabel(key)} in ${printable(database)}`
}

export const prefixLabel = ({ database, key }: LockedObject): string =>
  `${database === undefined ? 'locks' : 'keys'} under ${keyLabel(key)}${database === undefined ? '' : ` in ${printable(database)}`}`

export const modeLabel = (mode: LockMode): string => (typeof mode === 'number' ? `mode ${mode}` : mode)

export const nameLabel = (name: string | undefined): string => printable(name ?? UNNAMED)

/** The last folder, the file and the line. */
export const siteLabel = (site: string): string => printable(site.split(/[\\/]/).slice(-2).join('/'))

export const frameLabel = (frame: Frame): string =>
  `${printable(frame.function)} (${siteLabel(`${frame.file}:${frame.line}`)})`

export const placeLabel = ({ threadId, pid }: { threadId: number; pid?: number }): string =>
  pid === undefined ? `thread ${threadId}` : `process ${pid}`

/** Who it is, as a short heading. */
export const whoLabel = ({ name, transaction }: { name?: string; transaction?: string }): string =>
  nameLabel(name ?? transaction)

function unnamedLabel(transaction = UNNAMED): string {
  if (transaction === NO_TRANSACTION) return 'a write with no transaction'
  return transaction === UNNAMED || transaction === OTHER_NAMES
    ? 'an unnamed transaction'
    : `the transaction begun at ${printable(transaction)}`
}

/** Names a piece of code as well as the profile allows. */
export function codeLabel({ name, transaction, site }: { name?: string; transaction?: string; site?: string }): string {
  const who = name === undefined ? unnamedLabel(transaction) : `"${printable(name)}"`
  return site === undefined || who.endsWith(siteLabel(site)) ? who : `${who} (${siteLabel(site)})`
}

export function durationLabel(ms: number): string {
  if (ms === 0) return '0 ms'
  const [value, unit] = ms < 0.9995 ? [ms * 1000, 'µs'] : ms < 999.5 ? [ms, 'ms'] : [ms / 1000, 's']
  return `${value < 100 ? Number(value.toPrecision(value < 10 ? 2 : 3)) : countLabel(value)} ${unit}`
}

/** With commas between the thousands. `toLocaleString` would make each command load the locale data. */
export const countLabel = (count: number): string => String(Math.round(count)).replace(/\B(?=(\d{3})+$)/g, ',')

export const countOf = (count: number, noun: string): string => `${countLabel(count)} ${noun}${count === 1 ? '' : 's'}`

export function percentLabel(part: number, whole: number): string {
  const percent = whole > 0 ? (part / whole) * 100 : 0
  if (percent > 0 && percent < 0.05) return '<0.1%'
  return `${Number(percent.toFixed(percent < 10 || percent > 99 ? 1 : 0))}%`
}

export function bytesLabel(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  return `${Number((bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1))} ${['B', 'KiB', 'MiB', 'GiB'][power]}`
}
