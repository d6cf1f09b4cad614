import type { Profile, ProfiledTransaction } from '../../api/types/profile.js'
import {
  CAUSE_LABELS,
  CAUSES,
  codeLabel,
  countOf,
  countLabel,
  durationLabel,
  frameLabel,
  nameLabel,
  objectLabel,
  percentLabel,
  prefixLabel,
  shorten,
} from './labels.js'

const ROWS = 5
const WIDTH = 100
const FRAMES = 6
const NAME_WIDTH = 40

function wrap(text: string, indent: string): string[] {
  const lines = ['']
  for (const word of text.split(' ')) {
    const line = lines.pop()!
    if (line !== '' && indent.length + line.length + word.length >= WIDTH) lines.push(line, word)
    else lines.push(line === '' ? word : `${line} ${word}`)
  }
  return lines.map((line) => indent + line)
}

/** Lines up rows of cells: the first column to the left, the others to the right. */
export function columns(rows: string[][]): string[] {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)))
  return rows.map((row) =>
    row
      .map((text, at) => (at === 0 ? text.padEnd(widths[0]) : text.padStart(widths[at] + 2)))
      .join('')
      .trimEnd(),
  )
}

export const transactionCell = (name: string): string => shorten(nameLabel(name), NAME_WIDTH)

function transactionLines(transactions: ProfiledTransaction[]): string[] {
  const rows = transactions
    .slice(0, 2 * ROWS)
    .map(({ name, commits, deadlocks, conflicts, timeouts, p50Ms, p99Ms, waitMs }) => [
      transactionCell(name),
      ...[commits, deadlocks, conflicts, timeouts].map(countLabel),
      ...[p50Ms, p99Ms, waitMs].map(durationLabel),
    ])
  const headings = ['Transactions', 'commits', 'deadlocks', 'conflicts', 'timeouts', 'p50', 'p99', 'waited']
  return rows.length > 0 ? ['', ...columns([headings, ...rows])] : []
}

/** A profile in a screenful of printable lines. */
export function summaryLines(profile: Profile): string[] {
  const { causes, findings, objects, blockers, totalWaitMs, dropped } = profile
  const row = (ms: number, label: string) =>
    `${durationLabel(ms).padStart(10)} ${percentLabel(ms, totalWaitMs).padStart(6)}  ${label}`
  const list = (title: string, rows: string[]) => (rows.length > 0 ? ['', title, ...rows.slice(0, ROWS)] : [])
  const waiting = CAUSES.map((cause) => `${CAUSE_LABELS[cause].toLowerCase()} ${durationLabel(causes[cause].waitMs)}`)
  return [
    `Waited in ${durationLabel(profile.durationMs)}: ${waiting.join(', ')}; ${countOf(profile.deadlockCount, 'deadlock')}`,
    ...(dropped > 0 ? [`${countOf(dropped, 'wait')}, mostly short, did not fit and are only in the totals.`] : []),
    ...(findings.length === 0 ? ['', 'Nothing stands out.'] : []),
    ...findings.flatMap(({ title, detail, remedy, stack = [] }, index) => [
      '',
      `${index + 1}. ${title}`,
      ...wrap(detail, '   '),
      ...stack.slice(0, FRAMES).map((frame) => `     at ${frameLabel(frame)}`),
      ...wrap(`What to do: ${remedy}`, '   '),
    ]),
    ...transactionLines(profile.transactions),
    ...list(
      'Hot keys',
      objects.map((object) => row(object.waitMs, objectLabel(object))),
    ),
    ...list(
      'Hot prefixes',
      profile.prefixes.map((prefix) => row(prefix.waitMs, prefixLabel(prefix))),
    ),
    ...list(
      'Blockers',
      blockers.map((blocker) => row(blocker.blockedMs, codeLabel(blocker))),
    ),
  ]
}
