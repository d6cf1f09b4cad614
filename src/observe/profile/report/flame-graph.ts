import { groupBy, sumOf, worstOf } from '../../../common/lists.js'
import type { Charge, Profile } from '../../../api/types/profile.js'
import { durationLabel, frameLabel, objectLabel, percentLabel, whoLabel } from '../labels.js'
import { type Markup, markup, nothing, section, share } from './markup.js'

/** A box with less than this share of the whole would be too thin to point at. */
const THINNEST = 0.002
const OBJECTS_SHOWN = 12

interface Path {
  /** From the transaction down to the locked object. */
  labels: string[]
  colour: string
  blockedMs: number
}

/** Above the business line a stack shows how the transaction was reached, which differs before and after an await. */
function pathOf(charge: Charge, colour: string): Path {
  const { stack, site, blockedMs } = charge
  const business = stack.findIndex(({ file, line }) => `${file}:${line}` === site)
  const frames = (business < 0 ? stack : stack.slice(0, business + 1)).map(frameLabel).reverse()
  return { labels: [whoLabel(charge), ...frames, objectLabel(charge)], colour, blockedMs }
}

const blockedMsOf = (paths: Path[]): number => sumOf(paths, (path) => path.blockedMs)

function boxes(paths: Path[], depth: number, wholeMs: number): Markup[] {
  const parentMs = blockedMsOf(paths)
  const groups = [...groupBy(paths, ({ labels }) => labels[depth])].flatMap(([label, own]) =>
    label === undefined ? [] : [{ label, own, ms: blockedMsOf(own), isObject: own[0].labels.length === depth + 1 }],
  )
  const ranked = worstOf(groups, ({ ms }) => ms)
  const rest = ranked.filter(({ isObject, ms }, rank) => isObject && (rank >= OBJECTS_SHOWN || ms < wholeMs * THINNEST))
  const others = { label: `${rest.length} more`, own: [], ms: sumOf(rest, ({ ms }) => ms), isObject: true }
  const hidden = new Set(rest)
  return [...ranked.filter((group) => !hidden.has(group)), others]
    .filter(({ ms }) => ms > 0 && ms >= wholeMs * THINNEST)
    .map(({ label, own, ms, isObject }) => {
      const look = isObject ? 'object' : `${own[0].colour} ${depth === 0 ? 'head' : 'call'}`
      const title = `${label}\n${durationLabel(ms)}, ${percentLabel(ms, wholeMs)} of the blame`
      return markup`<div class="frame" style="width:${share(ms, parentMs)}"><span class="${look}" title="${title}">${label}</span><div>${boxes(own, depth + 1, wholeMs)}</div></div>`
    })
}

export function flameSection({ charges }: Profile, colourOf: (name?: string) => string): Markup {
  const paths = charges.map((charge) => pathOf(charge, colourOf(charge.name ?? charge.transaction)))
  const wholeMs = blockedMsOf(paths)
  const note =
    'Blame, from the transaction at the top, through the calls that took a lock, to the key. Width is waiting caused.'
  const body =
    wholeMs > 0
      ? markup`<div class="card flame"><div>${boxes(paths, 0, wholeMs)}</div></div>`
      : nothing('Nobody blocked anybody.')
  return section('flame', 'Flame graph', note, body)
}
