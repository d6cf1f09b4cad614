import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { BASELINE, PEERS } from './catalog.js'
import { CACHE_BYTES } from './data.js'

/** A peer with less than this share of the best peer's rate in the first round sits the others out. */
const CONTENDING_SHARE = 0.75

const JOB_DEFAULTS = { threads: 1, type: 'btree', durability: 'write', cacheBytes: CACHE_BYTES }

/** Never rejects: a crash or a hang is a result with an `error`. What the process prints goes to standard error. */
export async function runProcess([program, ...args], timeoutSeconds, signal) {
  const options = { stdio: ['ignore', 2, 2, 'pipe'], timeout: timeoutSeconds * 1000, killSignal: 'SIGKILL', signal }
  try {
    const child = spawn(program, args, options)
    const [output, [code, killer]] = await Promise.all([text(child.stdio[3]), once(child, 'close')])
    if (output !== '') return JSON.parse(output)
    return { error: child.killed ? `no result in ${timeoutSeconds} s` : `it ended with ${killer ?? `code ${code}`}` }
  } catch (error) {
    return { error: error.message }
  }
}

/** Runs jobs one at a time, each in a new process, and keeps the data sets that they share. */
export class Runner {
  #options
  /** The result of the job that built each data set, by directory. */
  #built = new Map()

  /** @param options `{ folder, settings, catalog, launchers, nodeArgs(entry), signal, onResult }` */
  constructor(options) {
    this.#options = options
  }

  async measure(entry, store) {
    const { catalog, launchers, nodeArgs } = this.#options
    if (launchers[store].missing) return { error: `missing: ${launchers[store].missing}`, missing: true }
    if (entry.needs) {
      const builder = catalog.find(({ builds }) => builds === entry.needs)
      const built = this.#built.get(this.#directory(entry, store)) ?? (await this.#run(builder, store, []))
      if (built.error) return { error: `${builder.id} failed: ${built.error}` }
    }
    return this.#run(entry, store, nodeArgs(entry))
  }

  #directory(entry, store) {
    return join(this.#options.folder, `${store}-${entry.builds ?? entry.needs ?? 'scratch'}`)
  }

  async #run(entry, store, nodeArgs) {
    const { settings, launchers, signal, onResult } = this.#options
    const directory = this.#directory(entry, store)
    if (!entry.needs) {
      rmSync(directory, { recursive: true, force: true })
      mkdirSync(directory)
    }
    const job = {
      ...settings,
      ...JOB_DEFAULTS,
      ...entry.job,
      ...(store === BASELINE && entry.baseline),
      store,
      directory,
    }
    const startMs = performance.now()
    let result = await runProcess(launchers[store].command(job, nodeArgs), job.timeoutSeconds, signal)
    signal?.throwIfAborted()
    if ([result, ...Object.values(result.parts ?? {})].some(({ rate }) => rate === 0))
      result = { error: `nothing finished in ${job.seconds} s` }
    if (entry.builds) this.#built.set(directory, result)
    // Removing the files spares the next job the system's writing them out.
    else if (!entry.needs) rmSync(directory, { recursive: true, force: true })
    onResult(entry, store, result, (performance.now() - startMs) / 1000)
    return result
  }
}

/** The rows that share a process, as `{ entry, rows }`. */
function processesOf(workloads) {
  const groups = new Map()
  for (const row of workloads) groups.set(row.together ?? row.id, [...(groups.get(row.together ?? row.id) ?? []), row])
  return [...groups].map(([id, rows]) => {
    const [first] = rows
    const job = first.together ? { ...first.job, parts: rows.map(({ part }) => part) } : first.job
    return { entry: { ...first, id, job }, rows }
  })
}

function isOutOfReach(cells, store) {
  const firstRound = (peer) => cells[peer]?.rates?.[0] ?? 0
  return PEERS.includes(store) && firstRound(store) < CONTENDING_SHARE * Math.max(...PEERS.map(firstRound))
}

function withRates({ rates = [], firstRates = [] } = {}, { rate, firstRate }) {
  return { rates: [...rates, rate], ...(firstRate !== undefined && { firstRates: [...firstRates, firstRate] }) }
}

/**
 * Runs each workload on each store in turn, `rounds` times over, with another store going first in each round.
 * Returns, by workload id and store, `{ rates, firstRates }` or the first failure.
 */
export async function runRounds(runner, workloads, storesOf, rounds) {
  const cells = Object.fromEntries(workloads.map(({ id }) => [id, {}]))
  for (let round = 0; round < rounds; round++) {
    for (const { entry, rows } of processesOf(workloads)) {
      const stores = storesOf(entry)
      for (let turn = 0; turn < stores.length; turn++) {
        const store = stores[(round + turn) % stores.length]
        if (round > 0 && rows.every(({ id }) => cells[id][store].error || isOutOfReach(cells[id], store))) continue
        const result = await runner.measure(entry, store)
        for (const { id, part } of rows) {
          cells[id][store] = result.error ? result : withRates(cells[id][store], part ? result.parts[part] : result)
        }
      }
    }
  }
  return cells
}
