import type { JoinOptions } from '../../src/api/types/index.js'
import type { MemberView } from '../../src/replication/protocol/administration.js'
import type { Report } from '../../src/replication/protocol/local-site.js'

export const idsOf = ({ sites }: JoinOptions): number[] =>
  (Array.isArray(sites) ? sites : Object.keys(sites).map(Number)).toSorted((a, b) => a - b)

/** What the operator should know if the members are not those that `join` was given. */
export function warningOfMembers(given: JoinOptions, members: MemberView[], isStarting: boolean): string | undefined {
  const stored = members.map(({ envId }) => envId).join(', ')
  if (!members.some(({ isSelf }) => isSelf)) {
    return (
      `site ${given.envId} is not among its group's sites [${stored}], and takes no part. It has been removed, or has ` +
      'yet to be added with addSite on the master. Call leave to go on alone.'
    )
  }
  if (!isStarting) return undefined
  const ids = idsOf(given).join(', ')
  const advice = 'It follows the stored list. Update the option sites.'
  if (ids !== stored) return `join lists the sites [${ids}], but the group has stored [${stored}]. ${advice}`
  const moved = members.find(({ envId, address }) => address !== undefined && address !== given.sites[envId])
  return moved && `join lists site ${moved.envId} at another address than the stored ${moved.address}. ${advice}`
}

export function warningOfReport(report: Report): string | undefined {
  const { type } = report
  if (type === 'OUTDATED' || type === 'JOIN_FAILURE') {
    return `DB_REP_${type}: this site cannot follow its master's log, and autoInit forbids it to fetch a copy.`
  }
  if (type !== 'membersDiffer') return undefined
  return (
    `site ${report.id} lists the sites [${report.theirs.join(', ')}], and this site lists ` +
    `[${report.own.join(', ')}]. Their majorities need not overlap, so they refuse each other's messages. ` +
    'Give every site the same list of sites, or add a new one with addSite on the master.'
  )
}
