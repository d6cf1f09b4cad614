// The pieces of db_stat's layout: each line is a figure, a tab and a label, which existing scripts search for.
import type { Lsn, RegionStat } from '../../api/types/index.js'

const ABBREVIATE_FROM = 10_000_000
const MILLION = 1_000_000

export const hex = (value: number): string => (value === 0 ? '0' : `0x${value.toString(16)}`)

export const lsnText = ({ file, offset }: Lsn): string => `${file}/${offset}`

const millions = (value: number): string => `${Math.floor(value / MILLION)}M`

/** A large count is shown in millions, and in full after the label. */
export const countLine = (value: number, label: string): string =>
  value < ABBREVIATE_FROM ? `${value}\t${label}` : `${millions(value)}\t${label} (${value})`

/** `unit` follows the percentage. */
export function percentLine(value: number, label: string, part: number, whole: number, unit = ''): string {
  const percent = whole > 0 ? Math.floor((part * 100) / whole) : 0
  return `${value < ABBREVIATE_FROM ? value : millions(value)}\t${label} (${percent}%${unit})`
}

/** As in "1MB 793KB 12B". */
export function bytesLine(bytes: number, label: string): string {
  const parts = [
    [Math.floor(bytes / 2 ** 30), 'GB'],
    [Math.floor(bytes / 2 ** 20) % 1024, 'MB'],
    [Math.floor(bytes / 1024) % 1024, 'KB'],
    [bytes % 1024, 'B'],
  ] as const
  const size = parts
    .filter(([count]) => count > 0)
    .map(([count, unit]) => `${count}${unit}`)
    .join(' ')
  return `${size || 0}\t${label}`
}

export const regionLines = ({ regionSize, regionWait, regionNowait }: RegionStat): string[] => [
  bytesLine(regionSize, 'Region size'),
  percentLine(regionWait, 'The number of region locks that required waiting', regionWait, regionWait + regionNowait),
  countLine(regionNowait, 'The number of region locks granted without waiting'),
]

/** `pid` is that of the process which has the environment open. */
export const threadText = (pid: number, threadId: number): string => `pid/thread ${pid}/${threadId}`
