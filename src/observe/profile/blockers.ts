import { groupBy, numbering, sumOf, worstOf } from '../../common/lists.js'
import type { Blocker, Charge, ContendedHold, HoldPart, HoldParts } from '../../api/types/profile.js'
import type { Blame, ChargedStretch, Hold } from './blame.js'
import { entriesOf } from './labels.js'
import { hotPrefixesOf, narrowestWithMost } from './prefixes.js'
import { NO_STACK, NO_TRANSACTION, partyOf, siteOf, type Claim, type Stack } from './recording.js'

const MAX_BLOCKERS = 1000
const MAX_CHARGES = 5000
const MAX_HOLDS = 2000

/** No change to the holder's own code at that place would remove these. */
export const INCIDENTAL_PARTS: readonly HoldPart[] = ['preempted', 'recording', 'deadlock']

const blockedMsOf = (charged: Array<{ blockedMs: number }>): number => sumOf(charged, ({ blockedMs }) => blockedMs)

function heaviestOf<T extends { blockedMs: number }>(charged: T[], keyOf: (each: T) => unknown): T[] {
  const groups = [...groupBy(charged, keyOf).values()].map((group) => ({ group, blockedMs: blockedMsOf(group) }))
  return worstOf(groups, ({ blockedMs }) => blockedMs, 1).at(0)?.group ?? []
}

export function partsOf(charged: Array<{ parts: HoldParts }>): HoldParts {
  const sums: HoldParts = {}
  for (const { parts } of charged)
    for (const part in parts) sums[part as HoldPart] = (sums[part as HoldPart] ?? 0) + parts[part as HoldPart]!
  return Object.fromEntries(entriesOf(sums))
}

/** One line may begin the transactions of many functions, and writes outside a transaction have only their own line. */
function codeOf({ name, transaction, stack }: Claim): string | undefined {
  const frame = stack.frames.at(stack.business)
  if (name !== undefined || !frame) return undefined
  return transaction === undefined || transaction === NO_TRANSACTION ? siteOf(stack) : `${frame.file} ${frame.function}`
}

export function blockersOf({ holds, stretches }: Blame): Blocker[] {
  const groups = [...groupBy(holds, ({ claim }) => claim.transaction).values()].flatMap((own) => {
    const byCode = groupBy(own, ({ claim }) => codeOf(claim))
    return byCode.size - Number(byCode.has(undefined)) <= 1 ? [own] : [...byCode.values()]
  })
  const ranked = worstOf(
    groups.map((own) => ({ own, blockedMs: blockedMsOf(own) })),
    ({ blockedMs }) => blockedMs,
    MAX_BLOCKERS,
  )
  return ranked.map(({ own }) => blockerOf(own, stretches))
}

function blockerOf(holds: Hold[], stretches: Blame['stretches']): Blocker {
  const [blockedMs, parts, scans] = [blockedMsOf(holds), partsOf(holds), holds.filter(isScan)]
  const placed = (blockedMsOf(scans) > blockedMs / 2 ? scans : holds).filter(({ claim }) => claim.stack !== NO_STACK)
  const atSite = heaviestOf(placed, ({ claim }) => siteOf(claim.stack))
  const stack = heaviestOf(atSite, ({ claim }) => claim.stack).at(0)?.claim.stack ?? NO_STACK
  const objects = [...groupBy(holds, (hold) => hold.object)].map(([object, own]) => ({
    ...object,
    waits: own.length,
    waitMs: blockedMsOf(own),
  }))
  const [{ database, key, waitMs: objectMs }] = worstOf(objects, (object) => object.waitMs, 1)
  const prefix = narrowestWithMost(hotPrefixesOf(objects), blockedMs)
  const meanHoldMs = sumOf(holds, (hold) => hold.heldMs) / holds.length
  const part = entriesOf(parts).find(([each]) => !INCIDENTAL_PARTS.includes(each))?.[0] ?? 'database'
  const own = [...new Set(holds.map(({ claim }) => claim.rootId))].flatMap((rootId) => stretches.get(rootId) ?? [])
  const isTimed = part !== 'database' && own.some((stretch) => stretch.part === part)
  return {
    name: holds[0].claim.name,
    transaction: holds[0].claim.transaction,
    site: siteOf(stack),
    stack: stack.frames,
    blockedMs,
    parts,
    largest: isTimed
      ? { part, ...costliestOf(own.filter((stretch) => stretch.part === part)) }
      : { part, typicalMs: blockedMs && (meanHoldMs * (parts[part] ?? 0)) / blockedMs },
    holds: holds.length,
    meanHoldMs,
    awaited: parts.await !== undefined || holds.some((hold) => hold.awaited),
    mode: heaviestOf(holds, ({ claim }) => claim.mode)[0].claim.mode,
    object: { database, key },
    objectMs,
    objects: objects.length,
    prefix: prefix && { database: prefix.database, key: prefix.key },
    scanMs: blockedMsOf(scans),
  }
}

function isScan({ claim, object: { database, key } }: Hold): boolean {
  const isRange = key === null || (typeof key === 'object' && ('from' in key || 'to' in key))
  return database !== undefined && claim.mode === 'read' && isRange
}

/** The length of the stretch in which the median waiter waited, and the calls that bound the costliest place. */
function costliestOf(stretches: ChargedStretch[]): Omit<Blocker['largest'], 'part'> {
  const lengthOf = ({ startMs, endMs, preemptedMs }: ChargedStretch): number => endMs - startMs - preemptedMs
  let leftMs = blockedMsOf(stretches) / 2
  const median = worstOf(stretches, lengthOf).find(({ blockedMs }) => (leftMs -= blockedMs) <= 0)
  const typicalMs = median ? lengthOf(median) : 0
  const placed = stretches.filter(({ from, to }) => from !== NO_STACK || to !== NO_STACK)
  // The places that are known must speak for the rest.
  const known = blockedMsOf(placed) >= blockedMsOf(stretches) / 20 ? placed : []
  const costliest = heaviestOf(known, ({ from, to, isOpen }) => [...boundsOf(from, to), isOpen].join('\0')).at(0)
  if (!costliest) return { typicalMs, until: median?.isOpen ? 'open' : undefined }
  const [from, to] = boundsOf(costliest.from, costliest.to)
  return { typicalMs, from, to, until: costliest.isOpen ? 'open' : costliest.isLast ? 'end' : undefined }
}

/** If both calls are made under one line of the business code, what lies between them is in a function below it. */
function boundsOf(from: Stack, to: Stack): [string | undefined, string | undefined] {
  for (let depth = 0; depth <= Math.min(from.business, to.business); depth++) {
    const sites = [from, to].map((stack) => siteOf(stack, stack.business - depth))
    if (sites[0] !== sites[1]) return [sites[0], sites[1]]
  }
  return [siteOf(from), siteOf(to)]
}

export function chargesOf(holds: Hold[]): Charge[] {
  const idOf = numbering<object>()
  const groups = groupBy(holds, ({ claim, object }) => `${idOf(object)} ${idOf(claim.stack)} ${claim.transaction}`)
  const charges = [...groups.values()].map((own) => {
    const { name, transaction, stack } = own[0].claim
    const costs = { holds: own.length, blockedMs: blockedMsOf(own), parts: partsOf(own) }
    return { ...own[0].object, name, transaction, stack: stack.frames, site: siteOf(stack), ...costs }
  })
  return worstOf(charges, (charge) => charge.blockedMs, MAX_CHARGES)
}

export const contendedHoldsOf = (holds: Hold[]): ContendedHold[] =>
  worstOf(
    holds.filter((hold) => hold.blockedMs > 0),
    (hold) => hold.blockedMs,
    MAX_HOLDS,
  ).map(({ claim, object, startMs, endMs, blockedMs, parts }) => {
    return { ...partyOf(claim), ...object, startMs, holdMs: endMs - startMs, blockedMs, part: entriesOf(parts)[0][0] }
  })
