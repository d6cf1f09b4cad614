import { availableParallelism } from 'node:os'
import { Piscina } from 'piscina'
import { builtFile } from '../../common/package-files.js'
import { errorFromData } from '../../common/errors.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { CATALOG_FILE } from '../../engine/catalog.js'
import { countOf } from '../../observe/profile/labels.js'
import { clearInterval, setInterval } from '../../runtime/clock.js'
import { inheritedOptions } from '../../runtime/threads/inherited-options.js'
import { descriptorOf } from '../../storage/records/descriptor.js'
import { descriptorsOf } from './databases.js'
import type { Job } from './job.js'
import type { VerifyOutcome, VerifyTask } from './verify-task.js'

export interface VerifyArgs {
  /** None means all, and the catalog. */
  names?: string[]
  threads?: number
}

const MAX_THREADS = 16

const checkArgs = optionsChecker<VerifyArgs>('verify', {
  names: is.strings,
  threads: is.integer(1, MAX_THREADS),
})

/** Checks the databases in parallel, each on one thread of a pool. */
export async function verify(job: Job, given: VerifyArgs): Promise<{ databases: number; problems: string[] }> {
  const { names = [], threads = Math.min(availableParallelism(), MAX_THREADS) } = checkArgs(given)
  const { membership, engine } = job.context
  const named = await Promise.all([...new Set(names)].map((name) => descriptorsOf(job, name)))
  const hold = await membership.ask('transaction', 'holdForVerify', engine.thread.slot)
  try {
    // The file table needs no page, so a damaged catalog hides no database.
    const { files } = engine.pool
    const all = (): number[] => files.ids().filter((fileId) => files.isLive(fileId))
    const fileIds =
      names.length > 0 ? named.flatMap(([{ fileId }]) => [fileId, ...files.indexesOf(fileId)]) : job.context.step(all)
    const problems = await checkFiles(job, fileIds, hold.epoch, Math.min(threads, fileIds.length))
    const isDatabase = (fileId: number): boolean => fileId !== CATALOG_FILE && !descriptorOf(files, fileId)?.index
    return { databases: fileIds.filter(isDatabase).length, problems }
  } finally {
    await membership.release(hold)
  }
}

/** The threads are asked to stop and never terminated, since a thread that dies in the engine restarts it. */
async function checkFiles(job: Job, fileIds: number[], epoch: number, threads: number): Promise<string[]> {
  const pool = new Piscina<VerifyTask, VerifyOutcome>({
    filename: builtFile('threads/verify.js').href,
    minThreads: threads,
    maxThreads: threads,
    ...inheritedOptions(process.execArgv, process.env),
  })
  const shared = new Int32Array(new SharedArrayBuffer(8))
  const [stop, steps] = [shared.subarray(0, 1), shared.subarray(1)]
  let done = 0
  const watch = setInterval(() => {
    if (job.signal.aborted) Atomics.store(stop, 0, 1)
    job.progress(`verifying: ${done} of ${countOf(fileIds.length, 'file')}, ${countOf(steps[0], 'page')}`)
  }, 50)
  const { home } = job.context.engine.settings
  const tasks = fileIds.map((fileId) => pool.run({ home, fileId, epoch, stop, steps }).finally(() => done++))
  await Promise.allSettled(tasks)
  clearInterval(watch)
  await pool.destroy()
  return (await Promise.all(tasks)).flatMap((outcome) => {
    if ('error' in outcome) throw errorFromData(outcome.error)
    return outcome.problems
  })
}
