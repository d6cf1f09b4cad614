/** Mulberry32, two draws to a number so that it has 53 bits. */
export function seededRandom(seed: number) {
  let state = Math.imul(seed, 0x9e3779b1)
  const word = () => {
    state = (state + 0x6d2b79f5) | 0
    let mixed = Math.imul(state ^ (state >>> 15), state | 1)
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61)
    return (mixed ^ (mixed >>> 14)) >>> 0
  }
  const next = () => (word() * 2 ** 21 + (word() >>> 11)) / 2 ** 53
  return {
    next,
    below: (limit: number) => Math.floor(next() * limit),
    chance: (odds: number) => next() < odds,
    pick: <T>(choices: readonly T[]) => choices[Math.floor(next() * choices.length)],
  }
}

export type Random = ReturnType<typeof seededRandom>
