import type { Finding, Profile } from '../../../api/types/profile.js'
import { CAUSE_LABELS, CAUSES, countLabel, countOf, durationLabel, percentLabel } from '../labels.js'
import { overTimeSection, Palette, timelineSection } from './charts.js'
import { deadlocksSection } from './deadlocks.js'
import { flameSection } from './flame-graph.js'
import { Markup, markup, nothing, section } from './markup.js'
import { STYLE } from './style.js'
import { blockersSection, hotKeysSection, regionsSection, stackList, transactionsSection } from './tables.js'

/** The page has no script and fetches nothing, and tells the browser to allow neither. */
const POLICY = "default-src 'none'; style-src 'unsafe-inline'"

const CONTENTS = {
  findings: 'Findings',
  transactions: 'Transactions',
  blockers: 'Blockers',
  flame: 'Flame graph',
  keys: 'Hot keys',
  time: 'Over time',
  timeline: 'Timeline',
  deadlocks: 'Deadlocks',
  regions: 'Regions',
}

function tiles({ causes, deadlockCount, cache }: Profile): Markup {
  const tile = (label: Markup | string, value: string, note: string) =>
    markup`<div><dt>${label}</dt><dd><b>${value}</b>${note}</dd></div>`
  const waiting = CAUSES.map((cause) => {
    const { waits, waitMs } = causes[cause]
    return tile(markup`<i class="${cause}"></i>${CAUSE_LABELS[cause]}`, durationLabel(waitMs), countOf(waits, 'wait'))
  })
  const hits = cache.requests > 0 ? percentLabel(cache.requests - cache.misses, cache.requests) : '–'
  return markup`<dl class="card tiles">${waiting}${tile('Deadlocks', countLabel(deadlockCount), 'broken')}
    ${tile('Cache hits', hits, `of ${countOf(cache.requests, 'request')}`)}</dl>`
}

/** A remedy is our own text, in which backticks mark code. */
const withCode = (text: string) =>
  text.split('`').map((part, index) => (index % 2 ? markup`<code>${part}</code>` : part))

function findingsSection({ findings }: Profile): Markup {
  const card = ({ title, detail, remedy, stack, site }: Finding, index: number) =>
    markup`<article class="card finding"><span class="rank">${index + 1}</span><h3>${title}</h3><p>${detail}</p>${stackList(stack, site)}
      <p class="remedy"><b>What to do</b> ${withCode(remedy)}</p></article>`
  const body =
    findings.length > 0 ? findings.map(card) : nothing('Nothing stands out: waiting is not what slows this program.')
  return section('findings', 'Findings', 'The costliest first.', body)
}

export function toHtml(profile: Profile): string {
  const palette = new Palette(profile)
  const started = `${profile.startedAt.slice(0, 19).replace('T', ' ')} UTC`
  const links = Object.entries(CONTENTS).map(([id, title]) => markup`<a href="#${id}">${title}</a>`)
  const dropped = markup`<p class="card warning">The recording buffer filled up: ${countOf(profile.dropped, 'wait')},
    mostly short, are in the totals but not in the lists. A shorter profile would keep them.</p>`
  return markup`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="${POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1"><title>Contention profile · ${started}</title>
<style>${new Markup(STYLE)}</style></head><body>
<nav><div><b>clowderdb</b>${links}</div></nav>
<main><h1>Contention profile</h1>
<p class="note">${durationLabel(profile.durationMs)} from ${started}. Waiting is summed over all callers.</p>
${tiles(profile)}${profile.dropped > 0 && dropped}
${findingsSection(profile)}
${transactionsSection(profile)}
${blockersSection(profile, palette.colourOf)}
${flameSection(profile, palette.colourOf)}
${hotKeysSection(profile)}
${overTimeSection(profile)}
${timelineSection(profile, palette)}
${deadlocksSection(profile)}
${regionsSection(profile)}
</main></body></html>
`.source
}
