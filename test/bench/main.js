// `npm run bench`. It exits with 1 if a measurement failed or gave a wrong answer.
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { availableParallelism, cpus, machine, tmpdir, type } from 'node:os'
import { join, resolve } from 'node:path'
import { BASELINE, OTHER_BUILD, OURS } from './catalog.js'
import { summarizeProfiles } from './cpu-profile.js'
import { findLauncher } from './launchers.js'
import { parseOptions } from './options.js'
import { publish } from './publish.js'
import { failures, figureResults, formatRate, toMarkdown, workloadResult } from './report.js'
import { Runner, runRounds } from './runner.js'

const options = parseOptions()
const { settings, workloads, figures, catalog } = options
const profiles = options.cpuProf && mkdtempSync(join(tmpdir(), 'clowderdb-profiles-'))

function nodeArgs({ id }) {
  const profiling = profiles ? ['--cpu-prof', '--cpu-prof-interval=250', `--cpu-prof-dir=${join(profiles, id)}`] : []
  return [...(options.nodeArg ?? []), ...profiling]
}

function onResult({ id }, store, result, tookSeconds) {
  const rateOf = ({ rate }) => `${formatRate(rate)}/s`
  const rates = (result.parts ? Object.values(result.parts) : [result]).filter(({ rate }) => rate !== undefined)
  const outcome = rates.length > 0 ? rates.map(rateOf).join(', ') : JSON.stringify(result)
  console.error(`${id.padEnd(18)} ${store.padEnd(15)} ${tookSeconds.toFixed(1).padStart(5)} s  ${outcome}`)
}

async function measureAll(folder, signal) {
  const storesOf = ({ peers, baseline }) => [
    ...options.stores.filter((store) => store === OURS || peers.includes(store)),
    ...(baseline && options.stores.includes(OURS) && !profiles ? [BASELINE] : []),
    ...(settings.otherBuild ? [OTHER_BUILD] : []),
  ]
  const stores = [...new Set([...(figures.length > 0 ? [OURS] : []), ...workloads.flatMap(storesOf)])]
  const mostRecords = Math.max(settings.records, ...workloads.map(({ job }) => job.records ?? 0))
  const launchers = Object.fromEntries(
    stores.map((store) => [store, findLauncher(store, folder, settings, mostRecords)]),
  )
  const runner = new Runner({ folder, settings, catalog, launchers, nodeArgs, signal, onResult })

  const cells = await runRounds(runner, workloads, storesOf, settings.rounds)
  const readings = []
  for (const figure of figures) readings.push(...figureResults(figure, await runner.measure(figure, OURS)))
  return {
    settings,
    machine: {
      cores: availableParallelism(),
      cpu: cpus()[0]?.model,
      system: `${type()} ${machine()}`,
      node: process.versions.node,
    },
    stores: Object.fromEntries(
      Object.entries(launchers).map(([store, { version, missing }]) => [store, { version, missing }]),
    ),
    workloads: workloads.map((workload) => workloadResult(workload, cells[workload.id])),
    figures: readings,
  }
}

function print(results) {
  const json = JSON.stringify(results, undefined, 2)
  console.log(options.json === '-' ? json : toMarkdown(results))
  if (options.json && options.json !== '-') writeFileSync(options.json, `${json}\n`)
  if (options.publish) publish(results)
  console.error(`\nThe run took ${Math.round(performance.now() / 1000)} s.`)
  if (!profiles) return
  const folders = [
    ...new Set([...workloads, ...figures].map(({ id, together }) => join(profiles, together ?? id))),
  ].filter(existsSync)
  for (const folder of folders) console.error(`\n${summarizeProfiles(folder)}`)
}

const interruption = new AbortController()
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => interruption.abort())
mkdirSync(options.directory, { recursive: true })
const folder = mkdtempSync(resolve(options.directory, 'clowderdb-bench-'))
try {
  const results = await measureAll(folder, interruption.signal)
  print(results)
  if (failures(results).length > 0) process.exitCode = 1
} catch (error) {
  if (!interruption.signal.aborted) throw error
  process.exitCode = 130
} finally {
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 })
}
