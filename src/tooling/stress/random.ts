const GOLDEN_RATIO = 0x9e3779b9

/** MurmurHash3's finaliser: every input bit affects every output bit. */
function mix(word: number): number {
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b)
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35)
  return word ^ (word >>> 16)
}

/** Numbers in [0, 1), the same for the same `path`. Cheap to make, so that each step can have its own. */
export function seeded(...path: number[]): () => number {
  let state = path.reduce((hash, part) => mix((hash + GOLDEN_RATIO) ^ part), 0)
  return () => (mix((state = (state + GOLDEN_RATIO) | 0)) >>> 0) / 2 ** 32
}

/** Maps a number in [0, 1) to a key below `keys`, key k with weight 1 / (k + 1)^skew. */
export function zipf(keys: number, skew: number): (uniform: number) => number {
  if (skew === 0) return (uniform) => Math.floor(uniform * keys)
  const cumulative = new Float64Array(keys)
  let total = 0
  for (let key = 0; key < keys; key++) cumulative[key] = total += (key + 1) ** -skew
  return (uniform) => {
    let [low, high] = [0, keys - 1]
    while (low < high) {
      const middle = (low + high) >>> 1
      if (cumulative[middle] <= uniform * total) low = middle + 1
      else high = middle
    }
    return low
  }
}
