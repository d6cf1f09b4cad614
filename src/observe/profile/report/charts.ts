import { groupBy, sumOf } from '../../../common/lists.js'
import type { ContendedHold, Profile, Wait } from '../../../api/types/profile.js'
import {
  CAUSE_LABELS,
  CAUSES,
  codeLabel,
  countLabel,
  durationLabel,
  keyLabel,
  modeLabel,
  nameLabel,
  objectLabel,
  PART_LABELS,
  placeLabel,
} from '../labels.js'
import { capitalise } from '../findings/wording.js'
import { lanesOf } from '../lanes.js'
import { legend, type Markup, markup, nothing, section, share } from './markup.js'

const ZOOMS = [1, 4, 16, 64]
const MAX_LANES_PER_THREAD = 16
const MAX_HOLD_LANES = 6
const NAMED_COLOURS = 5

/** The smallest of 1, 2, 5, 10, 20… times a power of ten that is at least `least`. */
function roundStep(least: number): number {
  const power = 10 ** Math.floor(Math.log10(least))
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= least)!
}

const multiplesOf = (step: number, limit: number): number[] =>
  Array.from({ length: Math.floor(limit / step + 1e-9) + 1 }, (_, index) => +(index * step).toPrecision(12))

function timeAxis(durationMs: number, zoom: number): Markup {
  const stepMs = roundStep(Math.max(durationMs, 1) / 10 / zoom)
  const ticks = multiplesOf(stepMs, durationMs * (1 - 0.04 / zoom)).map((ms) => {
    const label = durationMs < 1000 ? `${ms} ms` : `${+(ms / 1000).toPrecision(12)} s`
    return markup`<span style="left:${share(ms, durationMs)}">${label}</span>`
  })
  return markup`<div class="axis zoom-${zoom}">${ticks}</div>`
}

export function overTimeSection({ overTime, durationMs }: Profile): Markup {
  const { stepMs } = overTime
  const waitersAt = (step: number) => CAUSES.map((cause) => overTime[cause][step] / stepMs)
  const totals = overTime.lock.map((_, step) => sumOf(waitersAt(step), (waiters) => waiters))
  const peak = Math.max(0, ...totals)
  const note = 'How many callers were waiting at once, on average, and for what.'
  if (peak === 0) return section('time', 'Waits over time', note, nothing('Nothing waited.'))

  const gridStep = roundStep(peak / 4)
  const top = Math.ceil(peak / gridStep) * gridStep
  const grid = multiplesOf(gridStep, top).map(
    (at) => markup`<u style="bottom:${share(at, top)}"><span>${at}</span></u>`,
  )
  const columns = totals.map((_, step) => {
    const waiters = waitersAt(step)
    const lines = CAUSES.map((cause, index) => `\n${CAUSE_LABELS[cause]}: ${+waiters[index].toFixed(2)}`)
    const parts = CAUSES.map(
      (cause, index) =>
        waiters[index] > 0 && markup`<i class="${cause}" style="height:${share(waiters[index], top)}"></i>`,
    )
    const width = share(Math.min(stepMs, durationMs - step * stepMs), durationMs)
    return markup`<div style="width:${width}" title="At ${durationLabel(step * stepMs)}${lines}">${parts}</div>`
  })
  const body = markup`<div class="card chart">${legend(CAUSES.map((cause) => [cause, CAUSE_LABELS[cause]]))}
    <div class="plot">${grid}<div class="columns">${columns}</div></div>${timeAxis(durationMs, 1)}</div>`
  return section('time', 'Waits over time', note, body)
}

/** The worst few blockers, and then waiters, each get a colour, by name; the rest share one. */
export class Palette {
  readonly names: Array<string | undefined>

  constructor({ blockers, waits }: Profile) {
    this.names = [...new Set([...blockers, ...waits].map(({ name, transaction }) => name ?? transaction))].slice(
      0,
      NAMED_COLOURS,
    )
  }

  colourOf = (name: string | undefined): string => {
    const rank = this.names.indexOf(name)
    return rank < 0 ? 'other' : `rank-${rank}`
  }
}

function describe(wait: Wait): string {
  const ending = wait.outcome === 'granted' ? '' : ` (${wait.outcome})`
  return [
    `${codeLabel(wait)} waited ${durationLabel(wait.waitMs)}${ending}`,
    `for ${objectLabel(wait)}, ${modeLabel(wait.mode)}${wait.range ? `, locked as part of ${keyLabel(wait.range.key)}` : ''}`,
    ...wait.blockedBy.map((party) => `${party.queued ? 'queued behind' : 'held by'} ${codeLabel(party)}`),
  ].join('\n')
}

const describeHold = (hold: ContendedHold): string =>
  `${codeLabel(hold)} held ${objectLabel(hold)}\nfor ${durationLabel(hold.holdMs)} while others wanted it, chiefly ${PART_LABELS[hold.part]},\nand caused ${durationLabel(hold.blockedMs)} of waiting`

export function timelineSection(profile: Profile, palette: Palette): Markup {
  const { waits, holds, durationMs, deadlocks, causes } = profile
  if (waits.length === 0)
    return section('timeline', 'Timeline', 'Each lock wait, by thread.', nothing('No lock waits.'))
  const bar = ({ name, transaction, startMs }: Wait | ContendedHold, lengthMs: number, title: string) => {
    const place = `left:${share(startMs, durationMs)};width:${share(lengthMs, durationMs)}`
    return markup`<i class="${palette.colourOf(name ?? transaction)}" style="${place}" title="${title}"></i>`
  }
  const waitLanes = lanesOf(waits, (wait) => wait.waitMs).map((place) => ({
    ...place,
    lanes: place.lanes.slice(0, MAX_LANES_PER_THREAD),
  }))
  const holdLanes = lanesOf(holds, (hold) => hold.holdMs).map((place) => ({
    ...place,
    lanes: place.lanes.slice(0, MAX_HOLD_LANES),
  }))
  const groups = [
    ...holdLanes.map(({ lanes, ...place }) => ({
      ...place,
      doing: 'holds',
      lanes: lanes.map(
        (lane) =>
          markup`<div class="lane holding">${lane.map((hold) => bar(hold, hold.holdMs, describeHold(hold)))}</div>`,
      ),
    })),
    ...waitLanes.map(({ lanes, ...place }) => ({
      ...place,
      doing: 'waits',
      lanes: lanes.map(
        (lane) => markup`<div class="lane">${lane.map((wait) => bar(wait, wait.waitMs, describe(wait)))}</div>`,
      ),
    })),
  ]
  const rows = [
    ...groupBy(
      groups.sort((a, b) => a.threadId - b.threadId),
      placeLabel,
    ),
  ].map(([place, own]) => {
    const heading = place === 'thread 0' ? 'Main thread' : capitalise(place)
    return markup`<div class="thread">${own.map(({ doing, lanes }) => markup`<h4>${heading} ${doing}</h4>${lanes}`)}</div>`
  })
  const marks = deadlocks.map(
    ({ atMs, victim }) =>
      markup`<i style="left:${share(atMs, durationMs)}" title="Deadlock; the victim was ${victim}"></i>`,
  )
  const zooms = ZOOMS.map(
    (zoom) =>
      markup`<label><input type="radio" name="zoom" id="zoom-${zoom}" ${zoom === 1 && 'checked'}>${zoom}×</label>`,
  )
  const entries = palette.names.map((name): [string, string] => [palette.colourOf(name), nameLabel(name)])
  if (palette.names.length === NAMED_COLOURS) entries.push(['other', 'others'])
  if (marks.length > 0) entries.push(['mark', 'deadlock'])
  const shown = waitLanes.flatMap(({ lanes }) => lanes.flat()).length
  const note = markup`Thick bars are holds that others waited for, and thin ones are the waits, each in the colour of its transaction. Point at one for the details.
    ${shown < causes.lock.waits && `${countLabel(shown)} of the longest waits are shown, out of ${countLabel(causes.lock.waits)}.`}`
  const body = markup`<div class="card timeline"><div class="controls">${legend(entries)}<div class="zooms">${zooms}</div></div>
    <div class="scroller"><div class="canvas">${marks.length > 0 && markup`<div class="marks">${marks}</div>`}${rows}
    ${ZOOMS.map((zoom) => timeAxis(durationMs, zoom))}</div></div></div>`
  return section('timeline', 'Timeline', note, body)
}
