import { cached, worstOf } from '../../common/lists.js'
import type { HotPrefix, LockedObject, ProfileKey } from '../../api/types/profile.js'

const MAX_DEPTH = 8

type Weighed = LockedObject & { waits: number; waitMs: number }

/** Shortest first. */
function prefixesOf(key: ProfileKey): ProfileKey[] {
  if (Array.isArray(key)) return key.slice(1, MAX_DEPTH + 1).map((_, index) => key.slice(0, index + 1))
  if (typeof key !== 'string') return []
  return [...key.matchAll(/[^:/|#][:/|#]+/g)]
    .slice(0, MAX_DEPTH)
    .map((match) => key.slice(0, match.index + match[0].length))
}

/** Rolls objects up by prefix, worst first. A prefix with one key, or with just those of a longer prefix, is left out. */
export function hotPrefixesOf(objects: Weighed[]): HotPrefix[] {
  const prefixes = new Map<string, HotPrefix>()
  const parents = new Map<HotPrefix, HotPrefix>()
  for (const { database, key, waits, waitMs } of objects) {
    let parent: HotPrefix | undefined
    for (const start of prefixesOf(key)) {
      const prefix = cached(prefixes, JSON.stringify([database, start]), () => ({
        database,
        key: start,
        keys: 0,
        waits: 0,
        waitMs: 0,
      }))
      prefix.keys++
      prefix.waits += waits
      prefix.waitMs += waitMs
      if (parent) parents.set(prefix, parent)
      parent = prefix
    }
  }
  const repeats = new Set(
    [...parents].filter(([prefix, parent]) => prefix.keys === parent.keys).map(([, parent]) => parent),
  )
  return worstOf(
    [...prefixes.values()].filter((prefix) => prefix.keys > 1 && !repeats.has(prefix)),
    (prefix) => prefix.waitMs,
  )
}

/** The one with the fewest keys among those that have over half of this much waiting. */
export const narrowestWithMost = (prefixes: HotPrefix[], wholeMs: number): HotPrefix | undefined =>
  worstOf(
    prefixes.filter(({ waitMs }) => waitMs > wholeMs / 2),
    ({ keys }) => -keys,
    1,
  ).at(0)
