import { groupBy, worstOf } from '../../common/lists.js'
import { printable } from '../../common/printable.js'
import type {
  ActiveTransaction,
  BufferStat,
  LockStat,
  LogStat,
  RegionStat,
  RepStat,
  SiteStat,
  TxnStat,
} from '../../api/types/index.js'
import type { Party, Wait } from '../../api/types/profile.js'
import {
  bytesLabel,
  countLabel,
  durationLabel,
  keyLabel,
  modeLabel,
  objectLabel,
  percentLabel,
  placeLabel,
  shorten,
  siteLabel,
} from './labels.js'

/** The state of an environment at one moment. */
export interface TopSample {
  atMs: number
  txn: Pick<TxnStat, 'active' | 'commits' | 'aborts' | 'byName' | keyof RegionStat>
  lock: LockStat
  buffer: BufferStat
  log: LogStat
  /** Only in a replication group. */
  group?: { stat: RepStat; sites: SiteStat[] }
  /** Those under way. */
  waits: Wait[]
  /** The oldest open transactions, and any others that those waits name. */
  open: Array<Pick<ActiveTransaction, 'id' | 'name' | 'threadId' | 'pid' | 'ageMs' | 'status'>>
}

export interface Line {
  text: string
  style?: 'bold' | 'dim' | 'yellow'
}

const REGIONS = ['lock', 'txn', 'buffer', 'log'] as const
const MAX_DEPTH = 8
const MAX_NAMES = 10
const NAME_WIDTH = 24
export const MAX_OLDEST = 3
/** A younger transaction is no news. */
const OLD_MS = 1000

/** What `clowder top` shows: rates since the sample before, then who blocks whom. */
export function topLines(title: string, before: TopSample, now: TopSample): Line[] {
  // A total that fell was cleared meanwhile.
  const growth = (total: (sample: TopSample) => number) => total(now) - (total(now) < total(before) ? 0 : total(before))
  const perSecond = (total: (sample: TopSample) => number) => (growth(total) * 1000) / (now.atMs - before.atMs)
  const rate = (label: string, total: (sample: TopSample) => number) => cell(countLabel(perSecond(total)), `${label}/s`)
  const requests = growth(({ buffer }) => buffer.requests)
  const hitRatio = requests > 0 ? percentLabel(requests - growth(({ buffer }) => buffer.misses), requests) : '-'
  const rows = {
    Transactions: [
      rate('commits', ({ txn }) => txn.commits),
      rate('aborts', ({ txn }) => txn.aborts),
      cell(countLabel(now.txn.active), 'active'),
    ],
    Locks: [
      rate('requests', ({ lock }) => lock.requests),
      rate('waits', ({ lock }) => lock.conflicts),
      rate('deadlocks', ({ lock }) => lock.deadlocks),
    ],
    Cache: [
      cell(hitRatio, 'hit ratio'),
      rate('reads', ({ buffer }) => buffer.pagesRead),
      rate('writes', ({ buffer }) => buffer.pagesWritten),
    ],
    Log: [
      cell(bytesLabel(perSecond(({ log }) => log.bytesWritten)), 'written/s'),
      rate('syncs', ({ log }) => log.syncs),
    ],
  }
  const regions = REGIONS.map((region) => {
    const wait = (sample: TopSample) => sample[region].regionWait
    const nowait = (sample: TopSample) => sample[region].regionNowait
    const share = percentLabel(growth(wait), growth(wait) + growth(nowait))
    return row(`${region} region`, [rate('nowait', nowait), rate('wait', wait), cell(share, 'had to wait')])
  })
  return [
    { text: printable(title), style: 'bold' },
    { text: '' },
    ...Object.entries(rows).map(([name, cells]) => row(name, cells)),
    { text: '' },
    ...regions,
    ...groupLines(now),
    { text: '' },
    ...nameLines(before, now),
    ...oldestLines(now),
    { text: `Who blocks whom: ${countLabel(now.waits.length)} waiting`, style: 'bold' },
    ...blockingLines(now),
  ]
}

const cell = (value: string, label: string): string => `${value.padStart(10)} ${label.padEnd(11)}`
const row = (name: string, cells: string[]): Line => ({ text: `${name.padEnd(13)}${cells.join('')}`.trimEnd() })

function groupLines({ group }: TopSample): Line[] {
  if (!group) return []
  const { role, generation, lagBytes } = group.stat
  const lagCell = (bytes: number | undefined): string => cell(bytes === undefined ? '-' : bytesLabel(bytes), 'lag')
  const siteRow = (site: SiteStat): Line => {
    const state = cell(site.role, site.isConnected ? 'connected' : 'absent')
    const line = row(`site ${site.envId}`, [state, lagCell(site.lagBytes), printable(site.address ?? '')])
    return site.isConnected ? line : { ...line, style: 'yellow' }
  }
  const own = row('Replication', [cell(role, ''), lagCell(lagBytes), cell(countLabel(generation), 'generation')])
  return [{ text: '' }, own, ...group.sites.map(siteRow)]
}

/** The named transactions that took the most time in the interval. */
function nameLines(before: TopSample, now: TopSample): Line[] {
  if (now.txn.byName.length === 0) return []
  const seconds = (now.atMs - before.atMs) / 1000
  const earlier = new Map(before.txn.byName.map((counts) => [counts.name, counts]))
  const rows = now.txn.byName.map((counts) => {
    const growth = (field: Exclude<keyof typeof counts, 'name'>): number => {
      const start = earlier.get(counts.name)?.[field] ?? 0
      return counts[field] - (counts[field] < start ? 0 : start)
    }
    const rates = (['commits', 'deadlocks', 'conflicts', 'timeouts'] as const).map((field) =>
      countLabel(growth(field) / seconds),
    )
    const waiting = percentLabel(Math.min(growth('waitMs'), growth('totalMs')), growth('totalMs'))
    const cells = [...rates, waiting, durationLabel(counts.p50Ms), durationLabel(counts.p99Ms)]
    return { name: shorten(printable(counts.name), NAME_WIDTH), cells, ms: growth('totalMs') }
  })
  const line = (name: string, cells: string[]) =>
    `${name.padEnd(NAME_WIDTH)}${cells.map((text, at) => text.padStart(at < 4 ? 12 : 9)).join('')}`
  return [
    {
      text: line('By name', ['commits/s', 'deadlocks/s', 'conflicts/s', 'timeouts/s', 'waiting', 'p50', 'p99']),
      style: 'bold',
    },
    ...worstOf(rows, ({ ms }) => ms, MAX_NAMES).map(({ name, cells }) => ({ text: line(name, cells) })),
    ...(rows.length > MAX_NAMES ? [{ text: `… ${rows.length - MAX_NAMES} more`, style: 'dim' } as const] : []),
    { text: '' },
  ]
}

function oldestLines({ open, log: { retainedBy } }: TopSample): Line[] {
  const oldest = worstOf(
    open.filter(({ ageMs }) => ageMs >= OLD_MS),
    ({ ageMs }) => ageMs,
    MAX_OLDEST,
  )
  const lines = oldest.map(({ id, name, threadId, pid, ageMs, status }) => {
    const notes = [...(status === 'prepared' ? [status] : []), ...(retainedBy.id === id ? ['holds back the log'] : [])]
    return {
      text: [`${partyLabel({ locker: id, name, threadId, pid })} open for ${durationLabel(ageMs)}`, ...notes].join(
        ', ',
      ),
    }
  })
  return lines.length > 0 ? [{ text: 'Oldest transactions', style: 'bold' }, ...lines, { text: '' }] : []
}

function partyLabel({ locker, name, site, ...place }: Party): string {
  return `#${locker}${name === undefined ? '' : ` "${printable(name)}"`} (${placeLabel(place)}${site ? `, ${siteLabel(site)}` : ''})`
}

/** A tree under each holder that is not itself waiting. Each wait is shown once, under the first who blocks it. */
function blockingLines({ waits, open }: TopSample): Line[] {
  const ages = new Map(open.map(({ id, ageMs }) => [id, `, open for ${durationLabel(ageMs)}`]))
  const longestFirst = worstOf(waits, (wait) => wait.waitMs).filter((wait) => wait.blockedBy.length > 0)
  const behind = groupBy(longestFirst, (wait) => wait.blockedBy[0].locker)
  const waiting = new Set(longestFirst.map((wait) => wait.locker))
  const lines: Line[] = []
  const addWaitersOf = (locker: number, depth: number): void => {
    const waiters = behind.get(locker) ?? []
    behind.delete(locker)
    for (const wait of waiters) {
      const what = `${durationLabel(wait.waitMs)} for ${objectLabel(wait)} (${modeLabel(wait.mode)})${wait.range ? `, locked as part of ${keyLabel(wait.range.key)}` : ''}`
      lines.push({ text: `${'  '.repeat(Math.min(depth, MAX_DEPTH))}└ ${partyLabel(wait)} waits ${what}` })
      addWaitersOf(wait.locker, depth + 1)
    }
  }
  const blockers = [...behind.values()].map(([wait]) => wait.blockedBy[0])
  // Waits that are left after those behind running holders are in a deadlock that has not been broken yet.
  for (const blocker of worstOf(blockers, ({ locker }) => Number(!waiting.has(locker)))) {
    if (!behind.has(blocker.locker)) continue
    lines.push({
      text: `${partyLabel(blocker)}${ages.has(blocker.locker) ? `${ages.get(blocker.locker)},` : ''} blocks`,
      style: 'yellow',
    })
    addWaitersOf(blocker.locker, 1)
  }
  return lines
}

const STYLE_CODES = { bold: 1, dim: 2, yellow: 33 }

/** Redraws a terminal in place, cutting what does not fit. The terminal's own line wrapping must be off. */
export function screenOf(lines: Line[], rows: number, colours: boolean): string {
  const more: Line = { text: `… ${countLabel(lines.length - rows + 1)} more lines`, style: 'dim' }
  const shown = lines.length > rows ? [...lines.slice(0, rows - 1), more] : lines
  const texts = shown.map(({ text, style }) => (style && colours ? `\x1b[${STYLE_CODES[style]}m${text}\x1b[0m` : text))
  return `\x1b[H${texts.map((text) => `\x1b[2K${text}`).join('\r\n')}\x1b[J`
}
