function mix(state: number, word: number): number {
  const product = Math.imul(state ^ word, 0x9e3779b1 | 0)
  const folded = Math.imul(product ^ (product >>> 15), 0x85ebca6b | 0)
  return folded ^ (folded >>> 13)
}

/**
 * Part of the file format. Each word is mixed into the seeded state by two multiplications, so that no difference in
 * one word is cancelled by a fixed difference in the next. Three bytes past the end must be readable.
 */
export function hashKey(view: DataView, start: number, end: number, seed: number): number {
  let state = seed
  let at = start
  for (; at + 4 <= end; at += 4) state = mix(state, view.getInt32(at, true))
  if (at < end) state = mix(state, view.getInt32(at, true) & ((1 << (8 * (end - at))) - 1))
  return mix(state, end - start)
}
