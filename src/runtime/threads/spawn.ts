import { Worker, type WorkerOptions } from 'node:worker_threads'
import { ClowderError, codeOf, messageOf } from '../../common/errors.js'
import { threadFile } from '../../common/package-files.js'
import { checkAddressSpace } from '../memory/address-space.js'
import { inheritedOptions } from './inherited-options.js'

/** V8 would otherwise reserve 512 MiB in each thread for machine code, of which the engine makes a few. */
const CODE_RANGE_MIB = 32
/** The address space of a new thread: its code range, stack, heap and arena for malloc. */
export const THREAD_BYTES = (CODE_RANGE_MIB + 96) * 1024 * 1024

/**
 * Left alone, V8 lets each thread's nursery grow past 100 MiB over time, and keeps dead buffers until it is full. Only
 * the threads that have many requests under way gain by more than a small one.
 */
const SMALL_NURSERY_MIB = 4
const NURSERY_MIB: Record<string, number | undefined> = { sessions: 24, replication: 24, tool: 24 }

/** How to start a thread. It can be posted to another. */
export interface ThreadPlan {
  url: string
  options: WorkerOptions
}

function planThread(file: string, name: string, workerData: unknown): ThreadPlan {
  const options = {
    ...inheritedOptions(process.execArgv, process.env),
    name: `clowderdb ${name}`,
    workerData,
    resourceLimits: {
      codeRangeSizeMb: CODE_RANGE_MIB,
      maxYoungGenerationSizeMb: NURSERY_MIB[file] ?? SMALL_NURSERY_MIB,
    },
  }
  return { url: threadFile(file).href, options }
}

function spawn({ url, options }: ThreadPlan): Worker {
  // V8 aborts the process if a thread's reservations fail.
  checkAddressSpace(THREAD_BYTES, 'another thread')
  try {
    return new Worker(new URL(url), options)
  } catch (error) {
    throw couldNotStart(error)
  }
}

export const planActorThread = (actor: string): ThreadPlan => planThread('actor', actor, actor)

export const spawnActorThread = (actor: string): Worker => spawn(planActorThread(actor))

/** Starts one of the engine's threads from `workers/<file>.ts`. */
export const spawnThread = (file: string, name: string, workerData?: unknown): Worker =>
  spawn(planThread(file, name, workerData))

export function couldNotStart(cause: unknown): ClowderError {
  const isShortage = codeOf(cause) === 'ERR_WORKER_INIT_FAILED' || codeOf(cause) === 'ERR_WORKER_OUT_OF_MEMORY'
  const detail = `the engine's threads could not start (${messageOf(cause)})`
  return isShortage
    ? new ClowderError('ENOMEM', `${detail}. Raise the limits on memory, threads and open files.`, { cause })
    : new ClowderError('DB_RUNRECOVERY', detail, { cause })
}
