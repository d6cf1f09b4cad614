// Results as data, which is the JSON output, and that data as Markdown.
import { OURS } from './catalog.js'
import { median } from './timing.js'

/** A target gets a verdict only if every peer that it is set against was measured. */
export function workloadResult({ id, title, target, against }, cells) {
  const withMedian = (cell) => (cell.rates ? { median: median(cell.rates), ...cell } : cell)
  const stores = Object.fromEntries(Object.entries(cells).map(([store, cell]) => [store, withMedian(cell)]))
  const measured = against.filter((peer) => stores[peer]?.rates)
  const [bestPeer] = measured.toSorted((a, b) => stores[b].median - stores[a].median)
  const ratio = bestPeer && stores[OURS]?.rates ? stores[OURS].median / stores[bestPeer].median : undefined
  const judged = ratio !== undefined && target !== undefined && measured.length === against.length
  return { id, title, stores, bestPeer, ratio, target, met: judged ? ratio >= target : undefined }
}

export function figureResults({ id, readings }, result) {
  return readings.map(({ field, title, limit, unit }) => {
    const outcome = result.error ? { error: result.error } : { value: result[field], met: result[field] <= limit }
    return { id, field, title, limit, unit, ...outcome }
  })
}

const rounded = (number) => number.toLocaleString('en-US', { maximumSignificantDigits: 3 })
export const formatRate = (rate) => (rate >= 1000 ? `${rounded(rate / 1000)} k` : rounded(rate))
const verdict = (met) => (met === undefined ? '' : met ? 'met' : 'MISSED')

function rateCell(cell) {
  if (cell === undefined) return '-'
  if (cell.error) return cell.missing ? 'missing' : 'FAILED'
  if (cell.rates.length === 1) return formatRate(cell.median)
  const spread = (Math.max(...cell.rates) - Math.min(...cell.rates)) / 2 / cell.median
  return `${formatRate(cell.median)} ±${Math.round(100 * spread)}%`
}

/** The first column is set left and the others right. */
function table(header, rows) {
  const widths = header.map((_, column) => Math.max(3, ...[header, ...rows].map((row) => row[column].length)))
  const rule = widths.map((width, column) => (column === 0 ? '-'.repeat(width) : `${'-'.repeat(width - 1)}:`))
  const pad = (cell, column) => (column === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[column]))
  return [header, rule, ...rows].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n')
}

function workloadTable({ workloads, stores }) {
  const names = Object.keys(stores)
  const rows = workloads.map((row) => [
    row.title,
    ...names.map((store) => rateCell(row.stores[store])),
    row.bestPeer ?? '',
    row.ratio?.toFixed(2) ?? '',
    row.target?.toFixed(1) ?? '',
    verdict(row.met),
  ])
  return table(['Per second', ...names, 'Against', 'Ratio', 'Target', ''], rows)
}

function figureTable({ figures }) {
  const rows = figures.map(({ title, value, limit, unit, met, error }) => [
    title,
    error ? 'FAILED' : `${rounded(value)} ${unit}`,
    `${limit} ${unit}`,
    verdict(met),
  ])
  return table(['Figure', OURS, 'Limit', ''], rows)
}

function heading({ settings, machine, stores }) {
  const versions = Object.entries(stores).flatMap(([store, { version }]) => (version ? [`${store} ${version}`] : []))
  return (
    `${settings.records.toLocaleString('en-US')} keys (${settings.keyShape}), ${settings.valueBytes}-byte values. ` +
    `Rounds: ${settings.rounds}; medians ± half the range.\n` +
    `${machine.cores} cores of ${machine.cpu}, ${machine.system}, Node ${machine.node}. ${versions.join(', ')}.`
  )
}

/** Everything that failed, other than by being missing. */
export function failures({ workloads, figures }) {
  const ofWorkloads = workloads.flatMap(({ id, stores }) =>
    Object.entries(stores).map(([store, cell]) => ({ id, store, ...cell })),
  )
  return [...ofWorkloads, ...figures.map((figure) => ({ store: OURS, ...figure }))].filter(
    ({ error, missing }) => error && !missing,
  )
}

export function toMarkdown(results) {
  const notes = new Set([
    ...Object.entries(results.stores).flatMap(([store, { missing }]) =>
      missing ? `- ${store} is missing: ${missing}` : [],
    ),
    ...failures(results).map(({ id, store, error }) => `- ${id} failed on ${store}: ${error.split('\n')[0]}`),
  ])
  const parts = [
    heading(results),
    results.workloads.length > 0 && workloadTable(results),
    results.figures.length > 0 && figureTable(results),
    [...notes].join('\n'),
  ]
  return parts.filter(Boolean).join('\n\n')
}
