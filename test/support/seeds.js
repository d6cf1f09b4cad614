/** A random test's own seed, unless the variable SEED gives another. */
export const seedOr = (seed) => Number(process.env.SEED ?? seed)

/** A function that draws whole numbers below its argument, the same ones for the same `path`. */
export function randomIntegers(...path) {
  let state = 0
  const stir = (word) => {
    state = Math.imul(state ^ word ^ (state >>> 15), 0x2c1b3c6d) + 0x6d2b79f5
    state = Math.imul(state ^ (state >>> 12), 0x297a2d39)
    return (state ^ (state >>> 15)) >>> 0
  }
  for (const word of path) stir(word)
  let draws = 0
  return (bound) => Math.floor((stir(++draws) / 2 ** 32) * bound)
}
