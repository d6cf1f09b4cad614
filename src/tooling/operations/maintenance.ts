import { backUp } from '../../api/local/backup.js'
import { is, optionsChecker } from '../../common/options/options.js'
import type { Job } from './job.js'

const checkBackup = optionsChecker<{ directory: string }>('backup', { directory: is.string }, ['directory'])

export function checkpoint({ env }: Job): Promise<void> {
  return env.checkpoint()
}

/** The directory must be absolute: the owner's current directory is not the tool's. */
export function backup(job: Job, args: { directory: string }): Promise<void> {
  return backUp(job.context.membership, checkBackup(args).directory, (bytes) => {
    job.signal.throwIfAborted()
    job.progress(`copying: ${Math.round(bytes / 2 ** 20)} MiB`)
  })
}

/** Puts the whole log in its files, and keeps them until the tool disconnects. Returns the log's end. */
export async function holdLog(job: Job): Promise<number> {
  const { membership, engine } = job.context
  const { hold } = await membership.ask('transaction', 'holdForCopy', engine.thread.slot)
  job.onDisconnect(() => membership.release(hold))
  const { end } = engine.log
  await job.env.flush()
  return end
}
