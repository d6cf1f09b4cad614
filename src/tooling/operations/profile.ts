import { worstOf } from '../../common/lists.js'
import { currentWaits } from '../../observe/profile/from-engine.js'
import { MAX_OLDEST, type TopSample } from '../../observe/profile/top-screen.js'
import type { ProfileOptions } from '../../api/types/index.js'
import { nowMs } from '../../runtime/clock.js'
import type { Job } from './job.js'

// Both answer in JSON text, which is what a profile is defined as.

/** Records until the tool ends its input, so that the tool decides when. One that has died counts as having done so. */
export async function profile(job: Job, options: ProfileOptions): Promise<string> {
  await job.env.startProfile(options)
  await job.read().catch(() => undefined)
  return JSON.stringify(await job.env.stopProfile())
}

export function sample({ env, context }: Job): string {
  const { transactions, ...txn } = env.txnStat()
  const stats = { txn, lock: env.lockStat(), buffer: env.bufferStat(), log: env.logStat() }
  const stat = env.repStat()
  const group = stat.role === 'none' ? undefined : { stat, sites: env.replication.sites() }
  const waits = currentWaits(context.engine)
  const blockers = new Set(waits.map(({ blockedBy }) => blockedBy[0]?.locker))
  const oldest = worstOf(transactions, ({ ageMs }) => ageMs)
  const open = oldest
    .filter(({ id }, rank) => rank < MAX_OLDEST || blockers.has(id))
    .map(({ xid, lsn, ...rest }) => rest)
  const now: TopSample = { atMs: nowMs(), ...stats, group, waits, open }
  return JSON.stringify(now)
}
