import { expect, test } from 'vitest'
import { seedOr } from '../support/seeds.js'
import { inWorker } from './rig/in-worker.js'

const seed = seedOr(1)

// A record's stamp counts eighths of a position, in two parts that meet at 2^35.
test.for([31, 32, 35])('log positions and ids pass 2^%i, with power cuts on the way', async (power) => {
  const { lsn, lastId } = await inWorker('./wraps.js', 'passBoundary', 2 ** power, 'littleOfEverything', {
    seed,
    stride: 12,
  })
  expect(Math.min(lsn, lastId)).toBeGreaterThan(2 ** power)
})

test.for([0x7fffffff, -1])('versions, wake words, epochs and generations go on after %i', async (last) => {
  const { epochs, wakes } = await inWorker('./wraps.js', 'wrapWords', last, 'catalog', seed)
  expect(epochs).toEqual([0x7fffffff, 2])
  expect(Math.sign(wakes)).toBe(-Math.sign(last))
})
