// Results as data, which is the JSON output, and that data as Markdown.
import { BASELINE, OTHER_BUILD, OURS, STORES, TABLES } from './catalog.js'
import { median } from './timing.js'

/** Berkeley DB's driver reports no first second, since compiled code starts at its full rate. */
const firstRateOf = (cell) => cell.firstMedian ?? cell.median

export function workloadResult({ id, title, table, together, part, peers, baseline }, cells) {
  const withMedians = (cell) =>
    cell.rates ? { median: median(cell.rates), firstMedian: cell.firstRates && median(cell.firstRates), ...cell } : cell
  const stores = Object.fromEntries(Object.entries(cells).map(([store, cell]) => [store, withMedians(cell)]))
  const row = { id, title, table, together, part, stores }
  const ours = stores[OURS]
  if (!ours?.rates) return row
  if (stores[OTHER_BUILD]?.rates) row.buildRatio = ours.median / stores[OTHER_BUILD].median
  const measured = (baseline ? [BASELINE] : peers).filter((peer) => stores[peer]?.rates)
  if (measured.length === 0) return row
  const [best] = measured.toSorted((a, b) => stores[b].median - stores[a].median)
  const bestFirstRate = Math.max(...measured.map((peer) => firstRateOf(stores[peer])))
  const firstRatio = ours.firstMedian && ours.firstMedian / bestFirstRate
  return { ...row, against: baseline?.title ?? best, ratio: ours.median / stores[best].median, firstRatio }
}

export function figureResults({ id, readings }, { error, missing, ...result }) {
  return readings.map(({ field, title, unit }) => ({ id, field, title, unit, error, missing, value: result[field] }))
}

const rounded = (number) => number.toLocaleString('en-US', { maximumSignificantDigits: 3 })
export const formatRate = (rate) => (rate >= 1000 ? `${rounded(rate / 1000)} k` : rounded(rate))
const failureCell = ({ missing }) => (missing ? 'missing' : 'FAILED')

function rateCell(cell) {
  if (cell === undefined) return '-'
  if (cell.error) return failureCell(cell)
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

/** Columns that would be empty are left out. */
function workloadTable(rows) {
  const storeColumn = (store) => [store, (row) => rateCell(row.stores[store])]
  const columns = [
    ['Per second', (row) => row.title],
    ...[...STORES, BASELINE, OTHER_BUILD].map(storeColumn),
    ['Against', (row) => row.against ?? '-'],
    ['Ratio', (row) => row.ratio?.toFixed(2) ?? '-'],
    ['In the first second', (row) => row.firstRatio?.toFixed(2) ?? '-'],
    [`× ${OTHER_BUILD}`, (row) => row.buildRatio?.toFixed(2) ?? '-'],
  ].filter(([, cellOf]) => rows.some((row) => cellOf(row) !== '-'))
  return table(
    columns.map(([name]) => name),
    rows.map((row) => columns.map(([, cellOf]) => cellOf(row))),
  )
}

function figureTable(figures) {
  const cell = ({ value, unit, ...figure }) =>
    figure.error ? failureCell(figure) : value === null ? '-' : `${rounded(value)} ${unit}`.trim()
  return table(
    ['Figure', OURS],
    figures.map((figure) => [figure.title, cell(figure)]),
  )
}

function heading({ settings, machine, stores }) {
  const versions = Object.entries(stores).flatMap(([store, { version }]) =>
    version && store !== BASELINE ? [`${store} ${version}`] : [],
  )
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

/** `plots` has the Markdown that goes above a table, by the table's name. */
export function toMarkdown(results, plots = {}) {
  const notes = new Set([
    ...Object.entries(results.stores).flatMap(([store, { missing }]) =>
      missing ? `- ${store} is missing: ${missing}` : [],
    ),
    ...failures(results).map(({ id, store, error }) => `- ${id} failed on ${store}: ${error.split('\n')[0]}`),
  ])
  const parts = [
    heading(results),
    ...Object.entries(TABLES).flatMap(([name, title]) => {
      const rows = results.workloads.filter((row) => row.table === name)
      return rows.length > 0 ? [`### ${title}`, plots[name], workloadTable(rows)] : []
    }),
    results.figures.length > 0 && `### Other figures\n\n${figureTable(results.figures)}`,
    [...notes].join('\n'),
  ]
  return parts.filter(Boolean).join('\n\n')
}
