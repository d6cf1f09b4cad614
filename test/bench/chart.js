// The plots of a run's results, as SVG.
import { CURVES, OURS } from './catalog.js'
import { formatRate } from './report.js'

const [BLUE, RED] = ['#2a7f9e', '#c8553d']

const text = (x, y, words, more = '') => `<text x="${x}" y="${y}" ${more}>${words}</text>`
const line = (x1, y1, x2, y2, color = '#e4e4e4') => `<path d="M${x1} ${y1}L${x2} ${y2}" stroke="${color}"/>`

/** Places values from `least` to `most` on the pixels `from` to `to`, logarithmically. */
const logScale = (least, most, from, to) => (value) =>
  Math.round(from + ((to - from) * Math.log(Math.min(Math.max(value, least), most) / least)) / Math.log(most / least))

const svg = (width, height, elements) =>
  [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif" font-size="12" fill="#222">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...elements,
    '</svg>\n',
  ].join('\n')

/** A bar for each row's ratio to the best peer. */
export function ratioChart({ workloads }) {
  const [ROW, LEFT, WIDTH, TOP] = [20, 310, 440, 46]
  const ticks = [0.25, 0.5, 1, 2, 4, 8, 16, 32]
  const rows = workloads.filter(({ ratio, table }) => ratio !== undefined && !['concurrency', 'shapes'].includes(table))
  const xOf = logScale(ticks[0], ticks.at(-1), LEFT, LEFT + WIDTH)
  const bottom = TOP + rows.length * ROW
  const tick = (ratio) =>
    line(xOf(ratio), TOP, xOf(ratio), bottom, ratio === 1 ? '#888' : undefined) +
    text(xOf(ratio), TOP - 6, ratio, 'text-anchor="middle"')
  function bar({ title, ratio, against }, index) {
    const y = TOP + index * ROW
    const [from, to] = [xOf(1), xOf(ratio)].sort((a, b) => a - b)
    return (
      text(LEFT - 8, y + 14, title, 'text-anchor="end"') +
      `<rect x="${from}" y="${y + 3}" width="${Math.max(to - from, 1)}" height="14" fill="${ratio < 1 ? RED : BLUE}"/>` +
      text(to + 6, y + 14, `${ratio.toFixed(2)} × ${against}`)
    )
  }
  const heading = text(LEFT, 18, "clowderdb's rate ÷ the best peer's, warmed up")
  return svg(LEFT + WIDTH + 120, bottom + 12, [heading, ...ticks.map(tick), ...rows.map(bar)])
}

/** A panel for each curve, with a line for each store. */
export function concurrencyChart({ workloads }) {
  const [PANEL, LEFT, WIDTH, TOP, BOTTOM] = [440, 60, 350, 50, 280]
  const rows = workloads.filter(({ table }) => table === 'concurrency')
  const rates = rows.flatMap(({ stores }) => Object.values(stores).flatMap(({ median }) => median ?? []))
  const [low, high] = [Math.floor(Math.log10(Math.min(1000, ...rates))), Math.ceil(Math.log10(Math.max(1e4, ...rates)))]
  const yOf = logScale(10 ** low, 10 ** high, BOTTOM, TOP)
  const yTicks = Array.from({ length: high - low + 1 }, (_, power) => 10 ** (low + power))

  function panel([curve, title], index) {
    const left = index * PANEL + LEFT
    const points = rows.filter(({ together }) => together === curve)
    const xOf = logScale(1, Math.max(2, ...points.map(({ part }) => part)), left, left + WIDTH)
    function series([store, color], at) {
      const measured = points.filter(({ stores }) => stores[store]?.median)
      const places = measured.map(({ part, stores }) => [xOf(part), yOf(stores[store].median)])
      return (
        `<polyline points="${places.join(' ')}" fill="none" stroke="${color}" stroke-width="2"/>` +
        places.map(([x, y]) => `<circle cx="${x}" cy="${y}" r="3" fill="${color}"/>`).join('') +
        text(left + 80 * at, 38, `● ${store}`, `fill="${color}"`)
      )
    }
    return [
      text(left, 18, `${title}, per second`, 'font-weight="bold"'),
      ...yTicks.map((rate) => line(left, yOf(rate), left + WIDTH, yOf(rate))),
      ...yTicks.map((rate) => text(left - 8, yOf(rate) + 4, formatRate(rate), 'text-anchor="end"')),
      ...points.map(({ part }) =>
        text(xOf(part), BOTTOM + 18, Number(part).toLocaleString('en-US'), 'text-anchor="middle"'),
      ),
      text(left + WIDTH / 2, BOTTOM + 38, 'transactions under way at once', 'text-anchor="middle"'),
      ...Object.entries({ [OURS]: BLUE, lmdb: RED }).map(series),
    ]
  }
  const curves = Object.entries(CURVES)
  return svg(curves.length * PANEL, BOTTOM + 50, curves.flatMap(panel))
}
