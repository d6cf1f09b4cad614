import { describe, expect, test } from 'vitest'
import type { Administration } from '../../../src/replication/protocol/administration.js'
import type { Done, Settings } from '../../../src/replication/protocol/local-site.js'
import { World } from '../simulation/world.js'

/** Site 0 is master of the first three. Any others are down, and list those three and themselves. */
function started(size: number, settings: Array<Partial<Settings>> = []) {
  const listOf = (id: number) => [...new Set([0, 1, 2, id])]
  const all = Array.from({ length: size }, (_, id) => ({ members: listOf(id), priority: 200 - id, ...settings[id] }))
  const world = new World(1, all)
  world.machines.slice(0, 3).forEach((machine) => world.boot(machine))
  world.run(2500)
  expect(world.master?.id).toBe(0)
  return world
}

/** Its `code` becomes 'OK' or that of the error. */
function ask(world: World, request: (administration: Administration, done: Done) => void) {
  const outcome: { code?: string } = {}
  try {
    world.step(world.master!, (site) => request(site.administration, (error) => (outcome.code = error?.code ?? 'OK')))
  } catch (error: any) {
    outcome.code = error.code
  }
  return outcome
}

function outcomeOf(world: World, request: (administration: Administration, done: Done) => void) {
  const outcome = ask(world, request)
  world.run(60_000, () => outcome.code !== undefined)
  return outcome.code
}

const add = (id: number) => (to: Administration, done: Done) => to.addSite(id, undefined, done)
const remove = (id: number) => (to: Administration, done: Done) => to.removeSite(id, 1000, done)
const handOver = (id?: number) => (to: Administration, done: Done) => to.handOverTo(id, 1000, done)
const rolesAt = (world: World, id: number) =>
  Object.fromEntries(world.machines[id].site!.administration.members.map(({ envId, role }) => [envId, role]))

describe('members', () => {
  test('a new site counts toward no majority until it has caught up', () => {
    const world = started(4)
    const [master, , absent, added] = world.machines
    world.crash(absent)
    world.filter = ({ to, message }) => to !== 3 || (message.type !== 'log' && message.type !== 'fill')
    world.boot(added)
    const outcome = ask(world, add(3))
    world.write(master, 5)
    world.run(60_000)
    expect([outcome.code, rolesAt(world, 1)[3], master.storage.visible]).toEqual([undefined, 'joining', 6])
    world.filter = () => true
    world.run(5000)
    expect([outcome.code, rolesAt(world, 1)[3]]).toEqual(['OK', 'client'])
  })

  test('one that answers, and gets no nearer, is taken off the list again', () => {
    const world = started(4)
    world.filter = ({ to, message }) => to !== 3 || (message.type !== 'log' && message.type !== 'fill')
    world.boot(world.machines[3])
    const outcome = ask(world, add(3))
    world.run(400_000, () => outcome.code !== undefined)
    expect([outcome.code, rolesAt(world, 0)[3]]).toEqual(['DB_REP_UNAVAIL', undefined])
  })

  test('one that never comes is taken off the list again', () => {
    const world = started(4)
    expect(outcomeOf(world, add(3))).toBe('DB_REP_UNAVAIL')
    expect(rolesAt(world, 1)).toEqual({ 0: 'master', 1: 'client', 2: 'client' })
  })

  test('the next master completes an addition', () => {
    const world = started(4)
    const outcome = ask(world, add(3))
    world.run(500)
    expect([outcomeOf(world, handOver(1)), outcome.code]).toEqual(['OK', 'DB_REP_UNKNOWN_OUTCOME'])
    world.boot(world.machines[3])
    world.run(3000)
    expect(rolesAt(world, 1)[3]).toBe('client')
  })

  test('a site that is down can be removed, but not one that the majority needs', () => {
    const world = started(3)
    world.crash(world.machines[2])
    world.run(3000)
    expect([outcomeOf(world, remove(1)), outcomeOf(world, remove(2))]).toEqual(['DB_REP_UNAVAIL', 'OK'])
  })

  test('a removed site that never hears of it cannot disturb the group', () => {
    const world = started(3)
    const [master, , removed] = world.machines
    world.filter = ({ to }) => to !== 2
    expect(outcomeOf(world, remove(2))).toBe('OK')
    world.step(removed, (site) => site.startAsMaster())
    world.run(20_000)
    expect([master.site!.isMaster, master.site!.generation]).toEqual([true, 1])
  })

  test('a site that knows none of the present members learns of them', () => {
    const world = started(5)
    const [, , away, ...added] = world.machines
    world.crash(away)
    added.forEach((machine) => world.boot(machine))
    expect([add(3), add(4), remove(1), remove(0)].map((each) => outcomeOf(world, each))).toEqual(Array(4).fill('OK'))
    world.machines.slice(0, 2).forEach((machine) => world.crash(machine))
    world.boot(away)
    world.run(5000)
    expect(rolesAt(world, 2)).toEqual({ 2: 'client', 3: 'master', 4: 'client' })
  })

  test('a site of an older release prevents every change but its own removal', () => {
    const world = started(4)
    world.filter = ({ from, message }) => from !== 2 || message.type !== 'siteInfo'
    world.crash(world.machines[2])
    world.boot(world.machines[2])
    world.run(1000)
    const outcomes = [add(3), remove(1), handOver(2)].map((each) => outcomeOf(world, each))
    expect(outcomes).toEqual(Array(3).fill('DB_VERSION_MISMATCH'))
    expect(world.master!.storage.state!.list).toBeUndefined()
    expect(outcomeOf(world, remove(2))).toBe('OK')
  })
})

describe('handovers', () => {
  test('take one generation and no copy, with every commit acknowledged first', () => {
    const world = started(3)
    const [old] = world.machines
    const outcome = ask(world, handOver(2))
    while (old.site!.isMaster) {
      world.write(old, 3)
      world.run(0.5)
    }
    expect(old.storage.visible).toBe(old.storage.records.length)
    world.run(300)
    expect([outcome.code, world.master?.id, world.masters.size, world.installs]).toEqual(['OK', 2, 2, 0])
  })

  test('pass over a site that is down, for the next in priority', () => {
    const world = started(3)
    world.crash(world.machines[1])
    world.run(3000)
    expect([outcomeOf(world, handOver(1)), outcomeOf(world, handOver())]).toEqual(['DB_REP_UNAVAIL', 'OK'])
    expect(world.master?.id).toBe(2)
  })

  test('leave the master in place, taking writes, if the successor does not catch up', () => {
    const world = started(3)
    const [master] = world.machines
    const outcome = ask(world, (to, done) => {
      master.storage.write()
      to.handOverTo(1, 1000, done)
    })
    world.filter = ({ to, message }) => to !== 1 || (message.type !== 'log' && message.type !== 'fill')
    world.run(500)
    expect(master.storage.holdsCommits).toBe(true)
    world.run(1000)
    expect([outcome.code, world.master, master.storage.holdsCommits]).toEqual(['DB_REP_UNAVAIL', master, false])
  })

  test('a closing master is replaced before anyone could miss it', () => {
    const world = started(3)
    const [old] = world.machines
    world.write(old, 3)
    world.step(old, (site) => site.administration.retire())
    world.run(20)
    expect([world.master?.id, old.site!.administration.isHandingOver]).toEqual([1, false])
    expect(world.master!.storage.records.slice(0, 4)).toEqual(old.storage.records)
  })
})
