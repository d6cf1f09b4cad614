const simplify = (name: string): string => name.toLowerCase().replace(/[_-]/g, '')

/** Insertions, deletions, replacements and swaps of neighbours that turn `a` into `b`. */
function editDistance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)]
  for (let i = 1; i <= a.length; i++) {
    const row = [i]
    for (let j = 1; j <= b.length; j++) {
      row[j] = Math.min(row[j - 1] + 1, rows[i - 1][j] + 1, rows[i - 1][j - 1] + (a[i - 1] === b[j - 1] ? 0 : 1))
      if (i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1])
        row[j] = Math.min(row[j], rows[i - 2][j - 2] + 1)
    }
    rows.push(row)
  }
  return rows[a.length][b.length]
}

const MAX_NAME_CHARS = 64
const MIN_PART_CHARS = 4

/** The known name that `typed` most likely stands for: one spelt nearly alike, else one that it is part of. */
export function suggest(typed: string, known: readonly string[]): string | undefined {
  if (typed.length > MAX_NAME_CHARS) return undefined
  const simple = simplify(typed)
  const [nearest] = known
    .map((name) => ({ name, edits: editDistance(simple, simplify(name)) }))
    .sort((a, b) => a.edits - b.edits)
  if (nearest && nearest.edits <= Math.min(3, Math.max(1, simple.length / 3))) return nearest.name
  return simple.length >= MIN_PART_CHARS ? known.find((name) => simplify(name).includes(simple)) : undefined
}
