import { describe, expect, test } from 'vitest'
import { FEATURES } from '../../../src/common/features.js'
import { World } from '../simulation/world.js'

function started(...settings) {
  const world = new World(1, settings)
  world.machines.forEach((machine) => world.boot(machine))
  return world
}

describe('lists of members', () => {
  const FIVE = { members: [0, 1, 2, 3, 4], sites: 5, priority: 0 }

  test('a site with another list follows nobody, and both sides report both lists', () => {
    const world = started({ priority: 200 }, {}, FIVE)
    world.run(5000)
    const [master, , odd] = world.machines
    expect(world.master).toBe(master)
    expect([odd.site!.masterId, odd.site!.generation, odd.storage.records]).toEqual([undefined, 0, []])
    const differs = (fields) => expect.objectContaining({ type: 'membersDiffer', ...fields })
    expect(odd.reports).toContainEqual(differs({ id: 0, own: FIVE.members, theirs: [0, 1, 2] }))
    expect(master.reports).toContainEqual(differs({ id: 2, own: [0, 1, 2], theirs: FIVE.members }))
  })

  test('it gives no vote until it comes back with the right list', () => {
    const world = started({}, {}, FIVE)
    const [, absent, odd] = world.machines
    world.crash(absent)
    world.run(10_000)
    expect(world.master).toBeUndefined()
    world.crash(odd)
    odd.settings = { ...odd.settings, members: [0, 1, 2], sites: 3 }
    world.boot(odd)
    world.run(5000)
    expect(odd.site!.masterId).toBe(0)
  })
})

describe('features', () => {
  function survey(world: World) {
    world.step(world.master!, (site) => site.startSurvey(1000))
    world.run(900)
    return world.master!.site!.survey
  }

  test('a site that is down counts by what it said, and one that returns as release 0.1.0 does not', () => {
    const world = started({ priority: 200 }, {}, {})
    world.run(3000)
    world.crash(world.machines[2])
    expect(survey(world)).toEqual({ features: FEATURES, lacking: undefined })
    world.filter = ({ from, message }) => from !== 2 || message.type !== 'siteInfo'
    world.boot(world.machines[2])
    world.run(3000)
    expect(survey(world)).toEqual({ features: [], lacking: 2 })
  })

  test('a lost question is repeated', () => {
    const settings = { managed: false, acks: 'none' }
    const world = started(settings, settings)
    world.promisesSafety = false
    world.step(world.machines[0], (site) => site.startAsMaster())
    world.run(3000)
    let losses = 1
    world.filter = ({ message }) => message.type !== 'siteInfo' || losses-- <= 0
    world.step(world.master!, (site) => site.startSurvey(5000))
    world.run(500)
    expect(world.master!.site!.survey).toEqual({ features: [], lacking: 1 })
    world.run(1000)
    expect(world.master!.site!.survey?.features).toEqual(FEATURES)
  })
})
