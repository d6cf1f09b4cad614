import { groupBy, sumOf, worstOf } from '../../common/lists.js'
import { printable } from '../../common/printable.js'
import type { Finding, Profile, ProfiledTransaction } from '../../api/types/profile.js'
import { CAUSE_LABELS, CAUSES, countLabel, durationLabel, objectLabel, whoLabel } from './labels.js'
import { columns, transactionCell } from './summary.js'

const ROWS = 8

type Pair<T> = [before: T, after: T]

const rateLabel = (rate: number): string => (rate < 100 ? String(Number(rate.toPrecision(2))) : countLabel(rate))

function changeLabel([before, after]: Pair<number | undefined>): string {
  if (before === undefined || after === undefined || before === after) return ''
  if (before === 0 || after === 0) return before === 0 ? 'new' : 'gone'
  const percent = Math.round((after / before - 1) * 100)
  return after >= 2 * before ? `${rateLabel(after / before)} ×` : `${percent > 0 ? '+' : ''}${Math.max(percent, -99)}%`
}

const row = (label: string, values: Pair<number | undefined>, labelOf: (value: number) => string): string[] => [
  label,
  ...values.map((value) => (value === undefined ? '-' : labelOf(value))),
  changeLabel(values),
]

const table = (title: string, rows: string[][]): string[] =>
  rows.length > 0 ? ['', ...columns([[title, 'before', 'after', 'change'], ...rows])] : []

/** An edit moves lines, so a transaction that is known by its line is matched by its function and file, if it can be. */
function matcherOf(profiles: Pair<Profile>): (name: string) => string {
  const withoutLine = (name: string): string => name.replace(/(\.\w+):\d+$/, '$1')
  const byPlace = profiles.map(({ transactions }) => groupBy(transactions, ({ name }) => withoutLine(name)))
  return (name) =>
    byPlace.every((places) => (places.get(withoutLine(name))?.length ?? 0) <= 1) ? withoutLine(name) : name
}

function findingLines(profiles: Pair<Profile>, match: (name: string) => string): string[] {
  // The title of a hot key is the key. Any other has figures and lines, which change.
  const identify = ({ kind, title, transaction = '' }: Finding): string =>
    kind === 'hot-key' ? title : `${kind} ${match(transaction)}`
  const [before, after] = profiles.map(({ findings }) => new Set(findings.map(identify)))
  const lines = [
    ...profiles[0].findings.filter((finding) => !after.has(identify(finding))).map(({ title }) => `gone   ${title}`),
    ...profiles[1].findings.map((finding) => `${before.has(identify(finding)) ? 'still' : 'new  '}  ${finding.title}`),
  ]
  return ['', 'Findings', ...(lines.length > 0 ? lines.map(printable) : ['None, before or after.'])]
}

/** What changed from one profile to another. Counts and waiting are for each second, since their lengths may differ. */
export function diffLines(before: Profile, after: Profile): string[] {
  const profiles: Pair<Profile> = [before, after]
  const match = matcherOf(profiles)
  const both = <T>(valueOf: (profile: Profile) => T): Pair<T> => [valueOf(before), valueOf(after)]
  const perSecond = (totalOf: (profile: Profile) => number) =>
    both((profile) => (totalOf(profile) * 1000) / (profile.durationMs || 1))

  /** The labels that cost the most in either profile. */
  function costliest<T>(listOf: (profile: Profile) => T[], labelOf: (item: T) => string, msOf: (item: T) => number) {
    const groups = new Map(profiles.map((profile) => [profile, groupBy(listOf(profile), labelOf)]))
    const labels = new Set([...groups.values()].flatMap((byLabel) => [...byLabel.keys()]))
    const costs = [...labels].map((label) => {
      const itemsOf = (profile: Profile): T[] => groups.get(profile)!.get(label) ?? []
      return { label, itemsOf, ms: perSecond((profile) => sumOf(itemsOf(profile), msOf)) }
    })
    return worstOf(costs, ({ ms }) => Math.max(...ms), ROWS)
  }

  const transactions = costliest(
    ({ transactions }) => transactions,
    ({ name }) => match(name),
    ({ totalMs }) => totalMs,
  ).flatMap(({ label, itemsOf }) => {
    const rate = (field: keyof ProfiledTransaction & ('commits' | 'deadlocks' | 'conflicts' | 'timeouts')) =>
      perSecond((profile) => sumOf(itemsOf(profile), (counts) => counts[field]))
    const time = (field: 'p50Ms' | 'p99Ms') =>
      both((profile) => itemsOf(profile).find(({ commits }) => commits > 0)?.[field])
    const failures = (['deadlocks', 'conflicts', 'timeouts'] as const).filter((field) => Math.max(...rate(field)) > 0)
    return [
      row(`${transactionCell(label)}: commits/s`, rate('commits'), rateLabel),
      row('  p50', time('p50Ms'), durationLabel),
      row('  p99', time('p99Ms'), durationLabel),
      ...failures.map((field) => row(`  ${field}/s`, rate(field), rateLabel)),
    ]
  })
  const blockers = costliest(
    ({ blockers }) => blockers,
    (blocker) => match(whoLabel(blocker)),
    ({ blockedMs }) => blockedMs,
  )
  const objects = costliest(
    ({ objects }) => objects,
    objectLabel,
    ({ waitMs }) => waitMs,
  )
  return [
    `Before: ${durationLabel(before.durationMs)} from ${printable(before.startedAt)}`,
    `After:  ${durationLabel(after.durationMs)} from ${printable(after.startedAt)}`,
    ...findingLines(profiles, match),
    ...table('In each second', [
      row(
        'Commits',
        perSecond(({ commits }) => commits),
        rateLabel,
      ),
      row(
        'Deadlocks',
        perSecond(({ deadlockCount }) => deadlockCount),
        rateLabel,
      ),
      ...CAUSES.map((cause) =>
        row(
          `Waiting for ${CAUSE_LABELS[cause].toLowerCase()}`,
          perSecond(({ causes }) => causes[cause].waitMs),
          durationLabel,
        ),
      ),
    ]),
    ...table('Transactions', transactions),
    ...table(
      'Waiting caused in each second',
      blockers.map(({ label, ms }) => row(transactionCell(label), ms, durationLabel)),
    ),
    ...table(
      'Waiting for each key, in each second',
      objects.map(({ label, ms }) => row(label, ms, durationLabel)),
    ),
  ]
}
