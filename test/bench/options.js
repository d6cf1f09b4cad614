import { availableParallelism, tmpdir } from 'node:os'
import { resolve } from 'node:path'
import { Command, InvalidArgumentError, Option } from 'commander'
import { dataSets, figures, OURS, select, STORES, TABLES, workloads } from './catalog.js'
import { KEY_SHAPES } from './data.js'

const FULL_RECORDS = 1_000_000

function between(least, most, whole = true) {
  return (text) => {
    const number = Number(text)
    if (number >= least && number <= most && (!whole || Number.isInteger(number))) return number
    throw new InvalidArgumentError(`Give a ${whole ? 'whole ' : ''}number from ${least} to ${most}.`)
  }
}

function storeList(text) {
  const names = text.split(',')
  if (names.every((name) => STORES.includes(name))) return STORES.filter((store) => names.includes(store))
  throw new InvalidArgumentError(`The stores are ${STORES.join(', ')}.`)
}

function toSettings({ scale, keys, valueSize, threads, rounds, seconds, timeout, build }) {
  return {
    records: Math.round(FULL_RECORDS * scale),
    keyShape: keys,
    valueBytes: valueSize,
    threads,
    rounds,
    otherBuild: build && resolve(build),
    seconds,
    // Each thread compiles the engine for itself, so threads that share a core need that much longer.
    warmUpSeconds: Math.min(4 * seconds, 2) * Math.max(1, threads / availableParallelism()),
    timeoutSeconds: timeout ?? Math.ceil(90 * Math.max(1, scale) + 20 * seconds),
  }
}

function names() {
  const settings = { records: FULL_RECORDS, keyShape: 'default', valueBytes: 100 }
  const entries = [...workloads(settings), ...figures(settings)]
  const ids = (table) => select(entries, '', [table]).map(({ id }) => id)
  return [...Object.keys(TABLES), 'figures'].map((table) => `\n${table}: ${ids(table).join(' ')}`).join('\n')
}

function command() {
  return new Command('npm run bench --')
    .description('Measures clowderdb beside its peers. Progress goes to standard error.')
    .argument('[names...]', "what to run: rows or tables from below, patterns such as 'get*', or workloads", ['*'])
    .option('-s, --stores <list>', `some of ${STORES.join(',')}`, storeList)
    .option('-r, --rounds <count>', 'rounds of each workload', between(1, 100), 3)
    .option('--scale <factor>', 'millions of keys', between(0.001, 100, false), 1)
    .option('--seconds <time>', 'length of a timed measurement, after a warm-up', between(0.01, 600, false), 0.5)
    .addOption(new Option('--keys <shape>', 'shape of the keys').choices(Object.keys(KEY_SHAPES)).default('default'))
    .option('--value-size <bytes>', 'size of the values', between(10, 2 ** 18), 100)
    .option('--threads <count>', 'threads of the workloads that have several', between(2, 64), 2)
    .option('--directory <path>', 'where the stores keep their files during the run', tmpdir())
    .option('--timeout <seconds>', 'when to give up on one measurement', between(0.1, 86_400, false))
    .option('--json <file>', 'also write the results as JSON; with -, print that instead of the tables')
    .option('--build <folder>', 'also run the workloads on another checkout of clowderdb, which has been built')
    .option('--publish', 'write the results and their plots into docs/performance.md')
    .option('--cpu-prof', 'profile one round, on clowderdb unless --stores is given, and list the costliest functions')
    .option('--node-arg <flag>', 'a flag for Node, such as --trace-deopt; repeatable', (flag, all = []) => [
      ...all,
      flag,
    ])
    .addHelpText('after', names)
}

/** Exits with a message if the command line is wrong. */
export function parseOptions() {
  const program = command().parse()
  const options = program.opts()
  const [patterns] = program.processedArgs
  const settings = toSettings(options.cpuProf ? { ...options, rounds: 1 } : options)
  const stores = options.stores ?? (options.cpuProf ? [OURS] : STORES)
  const all = { workloads: workloads(settings), figures: figures(settings) }
  const chosen = (group, wanted) => select(all[group], group, wanted)
  for (const pattern of patterns) {
    if (chosen('workloads', [pattern]).length + chosen('figures', [pattern]).length > 0) continue
    program.error(`error: nothing is named '${pattern}'\n${names()}`)
  }
  return {
    ...options,
    settings,
    stores,
    catalog: [...all.workloads, ...all.figures, ...dataSets(settings)],
    workloads: chosen('workloads', patterns),
    figures: stores.includes(OURS) ? chosen('figures', patterns) : [],
  }
}
