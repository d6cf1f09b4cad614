import { printable } from '../../../common/printable.js'
import type { LockedObject, Profile } from '../../../api/types/profile.js'
import { countLabel, durationLabel, keyLabel, nameLabel, percentLabel, siteLabel } from '../labels.js'
import { type Content, type Markup, markup, nothing, section, share } from './markup.js'

const ROWS_SHOWN = 8
const MAX_ROWS = 200

interface Column<Row> {
  heading: string
  kind?: 'number' | 'bar'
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

export function hotKeysSection({ objects, totalWaitMs }: Profile): Markup {
  const body = table(objects, [
    { heading: 'Key', cell: objectCell },
    { heading: 'Waits', kind: 'number', cell: (row) => countLabel(row.waits) },
    { heading: 'Timeouts', kind: 'number', cell: (row) => countLabel(row.timeouts) },
    { heading: 'p99', kind: 'number', cell: (row) => durationLabel(row.p99WaitMs) },
    { heading: 'Waited', kind: 'number', cell: (row) => markup`<b>${durationLabel(row.waitMs)}</b>` },
    { heading: 'Share of lock waits', kind: 'bar', cell: (row) => bar(row.waitMs, totalWaitMs, 'lock') },
  ])
  return section('keys', 'Hot keys', 'What was waited for.', objects.length > 0 ? body : nothing('No lock waits.'))
}

export function blockersSection(
  { blockers, totalWaitMs, stacks }: Profile,
  colourOf: (name?: string) => string,
): Markup {
  const body = table(blockers, [
    {
      heading: 'Holder',
      cell: ({ name, site }) =>
        markup`<b>${nameLabel(name)}</b> ${site && markup`<code class="faint" title="${printable(site)}">${siteLabel(site)}</code>`}`,
    },
    { heading: 'Mostly holding', cell: (row) => objectCell(row.object) },
    { heading: 'Holds', kind: 'number', cell: (row) => countLabel(row.holds) },
    { heading: 'Mean hold', kind: 'number', cell: (row) => durationLabel(row.meanHoldMs) },
    { heading: 'Blocked others', kind: 'number', cell: (row) => markup`<b>${durationLabel(row.blockedMs)}</b>` },
    { heading: 'Share of lock waits', kind: 'bar', cell: (row) => bar(row.blockedMs, totalWaitMs, colourOf(row.name)) },
  ])
  const note = markup`Who made others wait. A holder that was itself waiting passes the blame on.
    ${!stacks && markup`Record with <code>--stacks</code> to see the lines of code.`}`
  return section('blockers', 'Blockers', note, blockers.length > 0 ? body : nothing('Nobody blocked anybody.'))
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
