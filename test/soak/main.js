// Soaks docs/examples/shop, whose README says how.
// Usage: npm run soak:shop -- [--minutes 30] [--orders-per-second 20] [--tenants 4] [--seed N]
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { parseArgs } from 'node:util'
import { soak } from './soak.js'
import { FIGURES } from './trends.js'

const DEFAULTS = { minutes: 30, 'orders-per-second': 20, tenants: 4, seed: 1 + Math.floor(Math.random() * 1e9) }
const SHOWN_COUNTS = ['orders', 'ownerKills', 'otherKills', 'tenantsDeleted', 'restores']

const { values } = parseArgs({
  options: Object.fromEntries(Object.keys(DEFAULTS).map((name) => [name, { type: 'string' }])),
})
const [minutes, ordersPerSecond, tenants, seed] = Object.entries(DEFAULTS).map(([name, fallback]) => {
  const number = Number(values[name] ?? fallback)
  if (!(number > 0)) throw new Error(`--${name} must be a number above 0`)
  return number
})

const headings = ['minute', ...Object.keys(FIGURES), ...SHOWN_COUNTS]
const print = (cells) =>
  console.log(cells.map((cell, index) => String(cell).padStart(headings[index].length)).join('  '))
const onMinute = (minute, row, counts) =>
  print([minute, ...Object.values(row).map(Math.round), ...SHOWN_COUNTS.map((name) => counts[name])])

const directory = fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-soak-'))
console.log(`Seed ${seed}, on Node ${process.versions.node}. After a failure the files stay in ${directory}.`)
print(headings)
const { counts, hasJudgedTrends } = await soak({ directory, minutes, ordersPerSecond, tenants, seed, onMinute })
fs.rmSync(directory, { recursive: true })
console.log(counts)
console.log(
  `The invariants have held, ${hasJudgedTrends ? 'and all has stayed flat' : 'but the run was too short for trends'}.`,
)
