import { randomInt } from 'node:crypto'
import { availableParallelism } from 'node:os'
import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { invalid } from '../../common/errors.js'
import { DURABILITIES, ISOLATIONS } from '../../common/options/choices.js'
import { is, optionsChecker, rule } from '../../common/options/options.js'
import type { Durability, Isolation } from '../../api/types/index.js'

export const WORKLOADS = ['bank', 'list-append', 'write-skew', 'queue', 'locks'] as const
export const FAULTS = ['kill-thread', 'kill-process'] as const

export type Fault = (typeof FAULTS)[number]

/** What decides which operations run. */
export interface Settings {
  /** 'bank' (the default), 'list-append', 'write-skew', 'queue', 'locks', or the path of your own module. */
  workload: string
  /** Default: the number of cores, from 2 to 8. */
  threads: number
  /** Divides the threads among this many child processes, which open the environment with `shared`. Default: none. */
  processes?: number
  /** Concurrent clients on each thread. Default 4. */
  clients: number
  /** Default 10, or no limit when `steps` is given. */
  seconds?: number
  /** Each client stops after this many steps. */
  steps?: number
  /** Default: a random one, which the result reports. */
  seed: number
  /** Default 100. */
  keys: number
  /** The Zipf exponent of the choice of keys. Default 0, uniform; at 1 the first key is twice as hot as the second. */
  skew: number
  /** For transactions that name none, on any handle. Default 'serializable'. */
  isolation: Isolation
  /** Default 'write'. */
  durability: Durability
  /** The longest seeded delay, in milliseconds, after a lock is taken and before a commit. Default 0, none. */
  jitterMs: number
  faults: Fault[]
  /** Default 10 000. A step that outlasts it by far is reported as stuck. */
  lockTimeoutMs: number
  cacheSize?: number
  /** Record your own workload's calls, and search them for dependency cycles. Default true. */
  checkHistory: boolean
}

type Optional<T> = { [Name in keyof T]?: T[Name] | undefined }

export interface StressOptions extends Optional<Omit<Settings, 'workload'>> {
  /** 'bank' (the default), 'list-append', 'write-skew', 'queue', 'locks', or the path or URL of your own module. */
  workload?: string | URL | undefined
  /** An empty or new directory, which is kept. Default: a temporary one, which is removed. */
  home?: string | undefined
  /** Writes a contention profile of the run to this file; see `writeProfile`. */
  profile?: string | undefined
  /** Adds call sites to the profile. */
  stacks?: boolean | undefined
  /** Writes the history of 'list-append' or 'write-skew' to this file, in the JSON that Jepsen's Elle reads. */
  history?: string | undefined
  /** Called a few times a second. */
  onProgress?: ((progress: { seconds: number; steps: number }) => void) | undefined
  /** Ends the run early. What has run by then is checked and reported. */
  signal?: AbortSignal | undefined
}

const between = (min: number, max: number) =>
  rule(`a number from ${min} to ${max}`, (value) => typeof value === 'number' && value >= min && value <= max)
const path = rule('a path', (value) => typeof value === 'string' && value !== '')
const fault = is.oneOf(...FAULTS)

const checkEachOption = optionsChecker<StressOptions>('stress', {
  workload: rule(`${WORKLOADS.join(', ')} or a module's path`, (value) => path.accepts(value) || value instanceof URL),
  threads: is.integer(1, 64),
  processes: is.integer(2, 64),
  clients: is.integer(1, 500),
  seconds: between(0.01, 10_000_000),
  steps: is.integer(1, 2 ** 31 - 1),
  seed: is.integer(0, 2 ** 32 - 1),
  keys: is.integer(1, 10_000_000),
  skew: between(0, 10),
  isolation: is.oneOf(...ISOLATIONS),
  durability: is.oneOf(...DURABILITIES),
  jitterMs: between(0, 1000),
  faults: rule(
    `a list of ${FAULTS.join(', ')}`,
    (list) => Array.isArray(list) && list.every((one) => fault.accepts(one)),
  ),
  lockTimeoutMs: is.integer(1, 3_600_000),
  cacheSize: is.integer(1),
  checkHistory: is.boolean,
  home: path,
  profile: path,
  stacks: is.boolean,
  history: path,
  onProgress: is.function,
  signal: is.signal,
})

function checkOptions(options: StressOptions): void {
  checkEachOption(options)
  if (options.stacks && !options.profile) throw invalid('"stacks" adds to a profile. Give "profile" a file name too.')
  if (options.threads! < options.processes!)
    throw invalid('each process needs a thread. Give at least as many threads as processes.')
  if (!options.faults?.includes('kill-process')) return
  if (options.processes && options.workload === 'locks') {
    throw invalid(
      "the workload 'locks' cannot tell a lock that ended with its owner from a fault. Leave out kill-process.",
    )
  }
  if (options.durability === 'none')
    throw invalid("durability 'none' does not promise to survive kill-process. Use 'write'.")
  if (options.profile) throw invalid('a profile does not survive kill-process. Leave out one of the two.')
}

export const isBuiltIn = (workload: string): workload is (typeof WORKLOADS)[number] =>
  (WORKLOADS as readonly string[]).includes(workload)

export const isRecorded = ({ workload, checkHistory }: Settings): boolean => checkHistory && !isBuiltIn(workload)

function workloadOf(workload: string | URL): string {
  const name = String(workload)
  if (name.startsWith('file:')) return fileURLToPath(name)
  return isBuiltIn(name) ? name : resolve(name)
}

export function settingsOf(options: StressOptions): Settings {
  checkOptions(options)
  return {
    workload: workloadOf(options.workload ?? 'bank'),
    threads: options.threads ?? Math.max(options.processes ?? 2, Math.min(8, availableParallelism())),
    processes: options.processes,
    clients: options.clients ?? 4,
    seconds: options.seconds ?? (options.steps ? undefined : 10),
    steps: options.steps,
    seed: options.seed ?? randomInt(1_000_000),
    keys: options.keys ?? 100,
    skew: options.skew ?? 0,
    isolation: options.isolation ?? 'serializable',
    durability: options.durability ?? 'write',
    jitterMs: options.jitterMs ?? 0,
    faults: [...new Set(options.faults)],
    lockTimeoutMs: options.lockTimeoutMs ?? 10_000,
    cacheSize: options.cacheSize,
    checkHistory: options.checkHistory ?? true,
  }
}

const quoteForShell = (word: string): string =>
  /^[\w./,:@+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`

/** Leaves out only the defaults that are the same on every machine. */
export function rerunCommand(settings: Settings): string {
  const defaults = settingsOf({})
  const always = ['workload', 'threads', 'clients', 'seconds', 'seed', 'keys', 'isolation']
  const flags = Object.entries(settings).flatMap(([name, value]) => {
    const isDefault = !always.includes(name) && String(value) === String(defaults[name as keyof Settings])
    if (value === undefined || isDefault) return []
    const flag = name.replace(/Ms$/, '').replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)
    return [value === false ? `--no-${flag}` : `--${flag} ${quoteForShell(String(value))}`]
  })
  return `npx clowder stress ${flags.join(' ')}`
}
