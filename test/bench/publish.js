// Writes results into docs/performance.md, between its two markers, and draws its plots.
// As a program: node test/bench/publish.js RESULTS.json... A row in a later file replaces the same row in an earlier one.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { concurrencyChart, ratioChart } from './chart.js'
import { toMarkdown } from './report.js'

const DOCS = fileURLToPath(new URL('../../docs', import.meta.url))
const MEASURED = /(<!-- measurements -->\n).*(<!-- end of measurements -->)/s

export function publish(results, folder = DOCS) {
  const path = join(folder, 'performance.md')
  const page = readFileSync(path, 'utf8')
  if (!MEASURED.test(page)) throw new Error(`${path} has no markers around its measurements`)
  const plots = { concurrency: '![Throughput against concurrency, beside lmdb](concurrency.svg)' }
  writeFileSync(
    path,
    page.replace(MEASURED, (_, start, end) => `${start}\n${toMarkdown(results, plots)}\n\n${end}`),
  )
  writeFileSync(join(folder, 'performance.svg'), ratioChart(results))
  writeFileSync(join(folder, 'concurrency.svg'), concurrencyChart(results))
}

export function merge(runs) {
  const latest = (rows) => [...new Map(rows.map((row) => [`${row.id} ${row.field}`, row])).values()]
  const rowsOf = (kind) => latest(runs.flatMap((run) => run[kind]))
  const stores = Object.assign({}, ...runs.map((run) => run.stores))
  return { ...runs[0], stores, workloads: rowsOf('workloads'), figures: rowsOf('figures') }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  if (process.argv.length === 2) throw new Error('name a file that `npm run bench -- --json FILE` wrote')
  publish(merge(process.argv.slice(2).map((path) => JSON.parse(readFileSync(path, 'utf8')))))
}
