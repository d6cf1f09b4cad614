import type { SiteStat } from '../../api/types/index.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { abortable, type Job } from './job.js'

export interface SitesArgs {
  change?: 'add' | 'remove' | 'handOver'
  envId?: number
  address?: string
}

const checkArgs = optionsChecker<SitesArgs>('sites', {
  change: is.oneOf('add', 'remove', 'handOver'),
  envId: is.integer(0),
  address: is.string,
})

/** The members, after the change if there is one. An interrupt ends the wait for a change, and not the change. */
export async function sites({ env: { replication }, signal }: Job, given: SitesArgs): Promise<SiteStat[]> {
  const { change, envId, address } = checkArgs(given)
  if (change === 'add') await abortable(replication.addSite(envId!, address), signal)
  if (change === 'remove') await abortable(replication.removeSite(envId!), signal)
  if (change === 'handOver') await abortable(replication.handOver(envId), signal)
  return replication.sites()
}
