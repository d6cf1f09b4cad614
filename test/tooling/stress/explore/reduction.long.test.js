import { expect, it } from 'vitest'
import { EveryOrder, outcomesOf, programOf, Reduction } from './programs.js'

/** Programs that have few enough orders to try them all. Others of the generator take minutes. */
const SEEDS = [0, 1, 5, 9, 10, 11, 13, 17]

it.each(SEEDS)('finds every outcome that trying all orders does, for the program of seed %d', async (seed) => {
  const program = programOf(seed)
  const all = await outcomesOf(program, new EveryOrder(), 1000)
  const reduced = await outcomesOf(program, new Reduction(true), 1000)
  expect(reduced.outcomes, JSON.stringify(program)).toEqual(all.outcomes)
  expect(reduced.orders).toBeLessThanOrEqual(all.orders)
})

it('does so for three tasks that wait for one lock, in far fewer orders', async () => {
  const locking = (...names) => ({ isolation: 'serializable', calls: names.map((name) => [name, 1]) })
  const program = [locking('get', 'put'), locking('put'), { isolation: 'readUncommitted', calls: [['get', 1]] }]
  const all = await outcomesOf(program, new EveryOrder(), 1000)
  const reduced = await outcomesOf(program, new Reduction(true), all.orders / 2)
  expect(reduced.outcomes).toEqual(all.outcomes)
})

it('would notice a footprint that is too small', async () => {
  const blind = new Reduction(true)
  const learn = blind.learn.bind(blind)
  const withoutValues = (step) => ({ ...step, footprint: step.footprint.filter(({ space }) => !/^values/.test(space)) })
  blind.learn = (steps) => learn(steps.map(withoutValues))
  const program = [{ calls: [['get', 0]] }, { calls: [['put', 0]] }]
  expect((await outcomesOf(program, new EveryOrder(), 100)).outcomes).toHaveLength(2)
  expect((await outcomesOf(program, blind, 100)).outcomes).toHaveLength(1)
})
