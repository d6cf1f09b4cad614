import { printable } from '../../../common/printable.js'
import type { Blocker, Frame, LockedObject, Profile } from '../../../api/types/profile.js'
import { partsOf } from '../blockers.js'
import { boundsLabel, capitalise } from '../findings/wording.js'
import {
  countLabel,
  countOf,
  durationLabel,
  entriesOf,
  frameLabel,
  keyLabel,
  nameLabel,
  PART_LABELS,
  partsLabel,
  percentLabel,
  siteLabel,
  whoLabel,
} from '../labels.js'
import { type Content, legend, type Markup, markup, nothing, section, share } from './markup.js'

const ROWS_SHOWN = 8
const MAX_ROWS = 200

interface Column<Row> {
  heading: string
  kind?: 'number' | 'bar' | 'split'
  cell: (row: Row) => Content
}

function table<Row>(rows: Row[], columns: Array<Column<Row>>): Markup {
  const headings = columns.map(({ heading, kind }) => markup`<th class="${kind}">${heading}</th>`)
  const body = rows.slice(0, MAX_ROWS).map((row, index) => {
    const cells = columns.map(({ kind, cell }) => markup`<td class="${kind}">${cell(row)}</td>`)
    return markup`<tr class="${index >= ROWS_SHOWN && 'more'}">${cells}</tr>`
  })
  const more = body.length - ROWS_SHOWN
  return markup`<div class="card table"><table><thead><tr>${headings}</tr></thead><tbody>${body}</tbody></table>
    ${more > 0 && markup`<label class="show-more"><input type="checkbox"> Show ${more} more</label>`}</div>`
}

const bar = (part: number, whole: number, colour: Content): Markup =>
  markup`<div><span class="track"><i class="${colour}" style="width:${share(part, whole)}"></i></span>
    <span>${percentLabel(part, whole)}</span></div>`

const objectCell = ({ database, key }: LockedObject): Markup =>
  markup`<code>${keyLabel(key)}</code> <span class="faint">${database === undefined ? 'env.locks' : printable(database)}</span>`

export function transactionsSection({ transactions }: Profile): Markup {
  const counts = (['commits', 'deadlocks', 'conflicts', 'timeouts'] as const).map(
    (field): Column<Profile['transactions'][0]> => ({
      heading: capitalise(field),
      kind: 'number',
      cell: (row) => markup`<span class="${row[field] === 0 && 'faint'}">${countLabel(row[field])}</span>`,
    }),
  )
  const body = table(transactions, [
    { heading: 'Transaction', cell: (row) => markup`<b>${nameLabel(row.name)}</b>` },
    ...counts,
    { heading: 'p50', kind: 'number', cell: (row) => (row.commits > 0 ? durationLabel(row.p50Ms) : '–') },
    { heading: 'p99', kind: 'number', cell: (row) => (row.commits > 0 ? durationLabel(row.p99Ms) : '–') },
    { heading: 'Waited', kind: 'number', cell: (row) => markup`<b>${durationLabel(row.waitMs)}</b>` },
    { heading: 'Share of its time', kind: 'bar', cell: (row) => bar(row.waitMs, row.totalMs, 'lock') },
  ])
  const note = 'By name, or else by the line that began them. Times run from the start to the commit, retries included.'
  return section('transactions', 'Transactions', note, transactions.length > 0 ? body : nothing('None began.'))
}

export function hotKeysSection({ objects, prefixes, totalWaitMs }: Profile): Markup {
  const body = table(objects, [
    { heading: 'Key', cell: objectCell },
    { heading: 'Waits', kind: 'number', cell: (row) => countLabel(row.waits) },
    { heading: 'Timeouts', kind: 'number', cell: (row) => countLabel(row.timeouts) },
    { heading: 'p99', kind: 'number', cell: (row) => durationLabel(row.p99WaitMs) },
    { heading: 'Waited', kind: 'number', cell: (row) => markup`<b>${durationLabel(row.waitMs)}</b>` },
    { heading: 'Share of lock waits', kind: 'bar', cell: (row) => bar(row.waitMs, totalWaitMs, 'lock') },
  ])
  const rolledUp = table(prefixes, [
    { heading: 'Keys under', cell: objectCell },
    { heading: 'Keys', kind: 'number', cell: (row) => countLabel(row.keys) },
    { heading: 'Waits', kind: 'number', cell: (row) => countLabel(row.waits) },
    { heading: 'Waited', kind: 'number', cell: (row) => markup`<b>${durationLabel(row.waitMs)}</b>` },
    { heading: 'Share of lock waits', kind: 'bar', cell: (row) => bar(row.waitMs, totalWaitMs, 'lock') },
  ])
  const tables = objects.length > 0 ? [body, prefixes.length > 0 && rolledUp] : nothing('No lock waits.')
  return section('keys', 'Hot keys', 'What was waited for.', tables)
}

export const stackList = (stack: Frame[] = [], site?: string): Content =>
  stack.length > 0 &&
  markup`<ol class="stack">${stack.map((frame) => {
    const place = `${frame.file}:${frame.line}`
    return markup`<li class="${place === site && 'business'}" title="${printable(place)}"><code>${frameLabel(frame)}</code></li>`
  })}</ol>`

function holderCell(blocker: Blocker): Markup {
  const { site, stack } = blocker
  const name = markup`<b>${whoLabel(blocker)}</b>`
  if (!site) return name
  return markup`<details><summary>${name} <code class="faint">${siteLabel(site)}</code></summary>${stackList(stack, site)}</details>`
}

function heldCell({ object, objectMs, objects, prefix, blockedMs }: Blocker): Content {
  if (objectMs > blockedMs / 2 || objects === 1) return objectCell(object)
  return prefix ? markup`keys under ${objectCell(prefix)}` : countOf(objects, 'key')
}

function partsCell({ parts, blockedMs, largest }: Blocker): Markup {
  const pieces = entriesOf(parts).map(
    ([part, ms]) => markup`<i class="part-${part}" style="width:${share(ms, blockedMs)}"></i>`,
  )
  const bounds = largest.part === 'await' || largest.part === 'work' ? boundsLabel(largest) : ''
  return markup`<span class="track parts" title="${partsLabel(parts)}">${pieces}</span>
    <small>${PART_LABELS[largest.part]}${bounds && `, ${bounds}`}</small>`
}

export function blockersSection(
  { blockers, totalWaitMs, stacks }: Profile,
  colourOf: (name?: string) => string,
): Markup {
  const body = table(blockers, [
    { heading: 'Holder', cell: holderCell },
    { heading: 'Mostly holding', cell: heldCell },
    { heading: 'Spent on', kind: 'split', cell: partsCell },
    { heading: 'Holds', kind: 'number', cell: (row) => countLabel(row.holds) },
    { heading: 'Mean hold', kind: 'number', cell: (row) => durationLabel(row.meanHoldMs) },
    { heading: 'Blocked others', kind: 'number', cell: (row) => markup`<b>${durationLabel(row.blockedMs)}</b>` },
    {
      heading: 'Share of lock waits',
      kind: 'bar',
      cell: (row) => bar(row.blockedMs, totalWaitMs, colourOf(row.name ?? row.transaction)),
    },
  ])
  const note = markup`Who made others wait. A holder that was itself waiting passes the blame on.
    ${!stacks && markup`Record with <code>--stacks</code> to see the lines of code.`}`
  const key = legend(entriesOf(partsOf(blockers)).map(([part]) => [`part-${part}`, PART_LABELS[part]]))
  return section('blockers', 'Blockers', note, blockers.length > 0 ? [body, key] : nothing('Nobody blocked anybody.'))
}

export function regionsSection({ regions }: Profile): Markup {
  const body = table(regions, [
    { heading: 'Region', cell: (row) => markup`<b>${row.region}</b>` },
    { heading: 'Nowait', kind: 'number', cell: (row) => countLabel(row.nowait) },
    { heading: 'Wait', kind: 'number', cell: (row) => countLabel(row.wait) },
    { heading: 'Waited', kind: 'number', cell: (row) => markup`<b>${durationLabel(row.waitMs)}</b>` },
    { heading: 'Had to wait', kind: 'bar', cell: (row) => bar(row.wait, row.wait + row.nowait, 'mutex') },
  ])
  return section('regions', 'Regions', "How often the engine's own mutexes were free (nowait) or taken (wait).", body)
}
