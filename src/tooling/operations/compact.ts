import { compact as compactDatabase } from '../../api/compact.js'
import { DatabaseHandle } from '../../api/database.js'
import type { CompactResult } from '../../api/types/index.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { quote } from '../../common/printable.js'
import { clearInterval, setInterval } from '../../runtime/clock.js'
import { Tools } from '../../runtime/memory/pacing.js'
import { noProgress } from '../../storage/methods/compaction.js'
import { databaseNameOf } from '../../storage/records/descriptor.js'
import { decodedHandle, descriptorsOf } from './databases.js'
import type { Job } from './job.js'

const checkArguments = optionsChecker<{ name: string }>('compact', { name: is.string }, ['name'])

export async function compact(job: Job, args: { name: string }): Promise<CompactResult> {
  const [descriptor] = await descriptorsOf(job, checkArguments(args).name)
  const database = DatabaseHandle.openDatabaseOf(decodedHandle(job, descriptor))
  const progress = noProgress()
  const timer = setInterval(() => {
    const { fileId, phase, pagesDone, pagesInUse } = progress
    if (phase === 'checkpointing') return job.progress(`${quote(descriptor.name)}: writing a checkpoint`)
    const name = databaseNameOf(job.context.engine.pool.files, fileId) ?? descriptor.name
    job.progress(`${quote(name)}: ${phase} pages, ${pagesDone} of at most ${pagesInUse}`)
  }, Tools.ReadProgressMs)
  try {
    return await compactDatabase(database, { signal: job.signal }, progress)
  } finally {
    clearInterval(timer)
  }
}
