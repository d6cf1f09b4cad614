// Draws the JSON of a run as an SVG of ratios to the best peer: node test/bench/chart.js RESULTS.json > chart.svg
import { readFileSync } from 'node:fs'

const ROW = 22
const [LEFT, WIDTH, TOP] = [200, 520, 46]
const TICKS = [0.25, 0.5, 1, 2, 4, 8, 16, 32]

const rows = JSON.parse(readFileSync(process.argv[2], 'utf8')).workloads.filter(({ ratio }) => ratio !== undefined)
const [least, most] = [TICKS[0], TICKS.at(-1)]
const xOf = (ratio) =>
  Math.round(LEFT + (WIDTH * Math.log(Math.min(Math.max(ratio, least), most) / least)) / Math.log(most / least))
const bottom = TOP + rows.length * ROW

function bar({ title, ratio, target, bestPeer }, index) {
  const y = TOP + index * ROW
  const [from, to] = [xOf(1), xOf(ratio)].sort((a, b) => a - b)
  const labelX = Math.max(to, target === undefined ? 0 : xOf(target)) + 6
  return [
    `<text x="${LEFT - 8}" y="${y + 15}" text-anchor="end">${title}</text>`,
    `<rect x="${from}" y="${y + 4}" width="${Math.max(to - from, 1)}" height="14" fill="${ratio < 1 ? '#c8553d' : '#2a7f9e'}"/>`,
    target === undefined ? '' : `<rect x="${xOf(target) - 1}" y="${y + 2}" width="2" height="18" fill="#222"/>`,
    `<text x="${labelX}" y="${y + 15}">${ratio.toFixed(2)} × ${bestPeer}</text>`,
  ].join('')
}

const tick = (ratio) =>
  `<line x1="${xOf(ratio)}" x2="${xOf(ratio)}" y1="${TOP}" y2="${bottom}" stroke="${ratio === 1 ? '#888' : '#e4e4e4'}"/>` +
  `<text x="${xOf(ratio)}" y="${TOP - 6}" text-anchor="middle">${ratio}</text>`

console.log(
  [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${LEFT + WIDTH + 120}" height="${bottom + 12}" font-family="sans-serif" font-size="12" fill="#222">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    `<text x="${LEFT}" y="18">clowderdb's rate ÷ the best peer's. The black mark is the target.</text>`,
    ...TICKS.map(tick),
    ...rows.map(bar),
    '</svg>',
  ].join('\n'),
)
