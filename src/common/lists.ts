export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>()
  for (const item of items) {
    const key = keyOf(item)
    const group = groups.get(key)
    if (group) group.push(item)
    else groups.set(key, [item])
  }
  return groups
}

export function cached<K, V>(
  map: Pick<Map<K, V>, 'has' | 'get'> & { set(key: K, value: V): unknown },
  key: K,
  make: () => V,
): V {
  if (!map.has(key)) map.set(key, make())
  return map.get(key)!
}

export const sumOf = <T>(items: readonly T[], valueOf: (item: T) => number): number =>
  items.reduce((sum, item) => sum + valueOf(item), 0)

/** The `limit` items with the highest values, highest first. */
export const worstOf = <T>(items: readonly T[], valueOf: (item: T) => number, limit = Infinity): T[] =>
  items.toSorted((a, b) => valueOf(b) - valueOf(a)).slice(0, limit)

/** Numbers values from 1 in the order first seen. */
export function numbering<T>(): (value: T) => number {
  const numbers = new Map<T, number>()
  return (value) => cached(numbers, value, () => numbers.size + 1)
}
