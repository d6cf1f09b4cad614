import { MAX_SITES } from '../../common/options/limits.js'

export interface Member {
  id: number
  /** "host:port". There is none over NATS. */
  address?: string | undefined
  /** False while a new site catches up: it gets the log, but counts toward no majority. */
  isVoter: boolean
  /** Whether `addSite` gave the address. For the other members, each site prefers the one that its `join` was given. */
  isAdded?: boolean | undefined
}

/** Orders the lists of a group: by the generation of the master that last stored each, then by its number of changes. */
export interface Stamp {
  generation: number
  version: number
}

/**
 * The members of a group that has used `addSite` or `removeSite`. The list is stored with a site's vote, and not in the
 * log, from which no record can be taken back. These are Raft's changes of one site, in their logless form:
 *
 * 1. A site takes a newer list from any other, and it is in force once stored.
 * 2. A site votes only for a candidate whose list is at least as new as its own.
 * 3. A new master stamps its list with its own generation, so that it is newer than any that a former master left.
 * 4. A master adds or removes one voter at a time, and only when its list is settled: a majority of its voters has
 *    stored it in this generation, and holds a record of this generation and all that earlier lists acknowledged.
 *
 * The first list to be stored has just the sites that `join` was given, so it changes no majority.
 */
export interface MemberList extends Stamp {
  members: readonly Member[]
}

/** That of the sites which `join` was given. */
const NO_STAMP: Stamp = { generation: 0, version: 0 }

export function isOlder(a: Stamp = NO_STAMP, b: Stamp = NO_STAMP): boolean {
  return a.generation === b.generation ? a.version < b.version : a.generation < b.generation
}

export const stampOf = (list: Stamp | undefined): Stamp | undefined =>
  list && { generation: list.generation, version: list.version }

export const majorityOf = (voters: number): number => Math.floor(voters / 2) + 1

export const isWhole = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0

export function isStamp(value: unknown): value is Stamp {
  const stamp = value as Partial<Stamp> | null | undefined
  return isWhole(stamp?.generation) && isWhole(stamp.version)
}

function isMember(value: unknown): value is Member {
  const member = value as Partial<Member> | null | undefined
  return isWhole(member?.id) && typeof member.isVoter === 'boolean' && typeof (member.address ?? '') === 'string'
}

export function isMemberList(value: unknown): value is MemberList {
  const members = (value as Partial<MemberList> | null | undefined)?.members
  if (!isStamp(value) || !Array.isArray(members) || members.length > MAX_SITES || !members.every(isMember)) return false
  return members.some(({ isVoter }) => isVoter) && new Set(members.map(({ id }) => id)).size === members.length
}
