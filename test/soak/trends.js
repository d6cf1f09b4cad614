// What must stay flat. Memory and descriptors are read from Linux's /proc.
import fs from 'node:fs'
import path from 'node:path'

const MIB = 2 ** 20
/** The default `maxRecoveryLog`, and a few files for what a backup or the archive holds back. */
const MAX_LOG_MIB = 256 + 4 * 8
/** A thread with little else to do collects its dead buffers only when there are this many, so memory is a sawtooth. */
const DEAD_BUFFERS_MIB = 64

/** By how much a figure may rise: a factor, and an amount on top. A process's figures start when it is first spared. */
export const FIGURES = {
  'owner MiB': { factor: 1.05, amount: DEAD_BUFFERS_MIB, isOfProcess: true },
  'other MiB': { factor: 1.05, amount: DEAD_BUFFERS_MIB, isOfProcess: true },
  'owner fds': { factor: 1, amount: 10, isOfProcess: true },
  'other fds': { factor: 1, amount: 10, isOfProcess: true },
  'data MiB': { factor: 1.3, amount: 2 },
  'other files': { factor: 1, amount: 3 },
  'log MiB': { limit: MAX_LOG_MIB },
  'archive MiB': { factor: 1.5, amount: 16 },
  'p50 ms': { factor: 2, amount: 5 },
  'p99 ms': { factor: 3, amount: 100 },
}

export const quantile = (numbers, share) =>
  numbers
    .filter(Number.isFinite)
    .sort((a, b) => a - b)
    .find((_, index, { length }) => index + 1 >= share * length)

function usageOf(pid) {
  try {
    const kib = /VmRSS:\s+(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1]
    return [kib / 1024, fs.readdirSync(`/proc/${pid}/fd`).length]
  } catch {
    return [] // It has just been killed.
  }
}

function mibOf(directory, prefix) {
  const sizeOf = (name) => fs.statSync(path.join(directory, name), { throwIfNoEntry: false })?.size ?? 0
  const names = fs.readdirSync(directory).filter((name) => name.startsWith(prefix))
  return names.reduce((bytes, name) => bytes + sizeOf(name), 0) / MIB
}

/** The other process is the oldest that is not the owner. */
export async function takeSample(cluster, archive) {
  const { home, workers } = cluster
  const owner = await cluster.owner()
  const [ownerMib, ownerFds] = usageOf(owner)
  const [otherMib, otherFds] = usageOf(workers.find((pid) => pid !== owner))
  return {
    'owner MiB': ownerMib,
    'other MiB': otherMib,
    'owner fds': ownerFds,
    'other fds': otherFds,
    'data MiB': mibOf(home, 'data.'),
    'other files': fs.readdirSync(home, { recursive: true }).filter((name) => !name.startsWith('log.')).length,
    'log MiB': mibOf(home, 'log.'),
    'archive MiB': mibOf(archive, 'log.'),
  }
}

/** A row has the median of each figure, but the peak of one that has a limit. */
export function rowOf(samples, latencies) {
  const figure = (name) =>
    quantile(
      samples.map((sample) => sample[name]),
      FIGURES[name].limit ? 1 : 0.5,
    )
  const row = Object.fromEntries(Object.keys(FIGURES).map((name) => [name, figure(name)]))
  return { ...row, 'p50 ms': quantile(latencies, 0.5), 'p99 ms': quantile(latencies, 0.99) }
}

/** Compares the last sixth of the minutes with an early sixth. No owner was killed from the row `sparedFrom` on. */
export function* risesIn(rows, sparedFrom) {
  const span = Math.ceil(rows.length / 6)
  for (const [name, { factor, amount, limit, isOfProcess }] of Object.entries(FIGURES)) {
    const values = rows.map((row) => row[name])
    if (limit) {
      // A new owner removes no log for half a minute, so it piles up while owners are short-lived.
      if (quantile(values.slice(sparedFrom + 2), 1) > limit) yield `${name} has passed ${limit}`
      continue
    }
    const start = (isOfProcess ? sparedFrom : 0) + Math.ceil(span / 2)
    const [early, late] = [values.slice(start, start + span), values.slice(-span)].map((part) => quantile(part, 0.5))
    if (!(late <= early * factor + amount)) yield `${name} has risen from ${early} to ${late}`
  }
}
