import assert from 'node:assert/strict'
import type { Report } from '../../../src/replication/protocol/local-site.js'
import { codeOf } from '../../../dist/src/common/errors.js'
import { type Machine, World } from './world.js'

const STORM_MS = 15_000
const HEALING_MS = 60_000

type Outcomes = Record<'addSite' | 'removeSite' | 'handOver', number>

/** What the manual tells an application on the base API to do. */
function actAsApplication(world: World) {
  const elect = (machine: Machine) => world.step(machine, (site) => site.elect(world.machines.length, 3000))
  const lead = (machine: Machine) => {
    try {
      world.step(machine, (site) => site.startAsMaster())
    } catch (error) {
      if (codeOf(error) !== 'DB_REP_UNAVAIL') throw error
    }
  }
  world.onReport = (machine: Machine, report: Report) => {
    if (report.type === 'DUPMASTER') world.step(machine, (site) => site.startAsClient())
    if (report.type === 'DUPMASTER' || report.type === 'HOLDELECTION') elect(machine)
    if (report.type === 'electionOver' && report.winner === 'self') lead(machine)
  }
  const watch = () => {
    const machine = world.random.pick(world.machines)
    const followed = world.machines[machine.site?.masterId ?? machine.id]
    if (!followed.site?.isMaster || world.random.chance(0.05)) elect(machine)
    world.after(300, watch)
  }
  watch()
}

/** What an operator might do, with no care for what else is going on. A request may fail, but only with a code. */
function administer(world: World, outcomes: Outcomes) {
  const { random, machines } = world
  const masters = machines.filter(({ site }) => site?.isMaster)
  if (masters.length === 0) return
  const master = random.pick(masters)
  const { id } = random.pick(machines)
  const members = master.site!.administration.members.map(({ envId }) => envId)
  const request = random.chance(0.3) ? 'handOver' : members.includes(id) ? 'removeSite' : 'addSite'
  const done = (error?: Error) => {
    if (error)
      return assert.match(codeOf(error)!, /^(EINVAL|DB_REP_UNAVAIL|DB_REP_UNKNOWN_OUTCOME|DB_VERSION_MISMATCH)$/)
    outcomes[request]++
    if (request === 'handOver') return
    const member = master.storage.state!.list?.members.find((each) => each.id === id)
    assert.equal(member?.isVoter, request === 'addSite' || undefined, `${request} resolved before its change`)
  }
  try {
    world.step(master, ({ administration }) => {
      if (request === 'addSite') administration.addSite(id, undefined, done)
      else if (request === 'removeSite') administration.removeSite(id, 1000, done)
      else administration.handOverTo(random.chance(0.5) ? id : undefined, 1000, done)
    })
  } catch (error) {
    if (error instanceof assert.AssertionError || !codeOf(error)) throw error
    done(error as Error)
  }
}

function disturb(world: World) {
  const { random, machines } = world
  const victim = random.chance(0.5) ? (world.master ?? random.pick(machines)) : random.pick(machines)
  const partition = (sideOf: (id: number) => unknown) => {
    const sides = machines.map(({ id }) => sideOf(id))
    world.filter = ({ from, to }) => sides[from] === sides[to]
  }
  random.pick([
    () => {
      world.crash(victim)
      for (const other of machines) if (random.chance(0.7)) world.step(other, (site) => site.lose(victim.id))
      world.after(random.below(3000), () => world.boot(victim))
    },
    () => (victim.storage.fuse = victim.site ? random.below(6) : Infinity),
    () => machines.forEach((machine) => world.boot(machine)),
    () => machines.forEach((machine) => world.boot(machine)),
    () => partition((id) => id === victim.id),
    () => partition(() => random.chance(0.5)),
    () => {
      const works = machines.map(() => machines.map(() => random.chance(0.7)))
      world.filter = ({ from, to }) => works[from][to]
    },
    () => (world.filter = () => true),
    () => (world.filter = () => true),
    () => machines.forEach((machine) => machine.storage.removeOldLog(random.pick([2, 50]))),
    () => {
      world.weather = {
        loss: random.pick([0, 0, 0.05, 0.3]),
        repeats: random.pick([0, 0.2]),
        delayMs: random.pick([2, 20, 150]),
        stragglers: random.pick([0, 0.03]),
      }
    },
  ])()
}

/** Writes through a storm of faults, heals the network, and checks that the group agrees. The seed decides everything. */
export function weatherStorm(seed: number, outcomes: Outcomes = { addSite: 0, removeSite: 0, handOver: 0 }) {
  const size = seed % 2 === 0 ? 3 : 5
  const managed = seed % 5 !== 0
  const isAdministered = seed % 5 > 1
  const priorities = seed % 3 === 0 ? [100, 0, 50, 0, 100] : [100, 100, 100, 100, 100]
  const founders = [...Array(size).keys()]
  // The machines that are not among the founders wait to be added. Each lists the founders and itself.
  const settings = priorities.slice(0, isAdministered ? 5 : size).map((priority, id) => ({
    priority,
    managed,
    ...(isAdministered && { members: [...new Set([...founders, id])] }),
  }))
  const world = new World(seed, settings)
  const { random, machines } = world
  world.wireShare = 0.02
  try {
    machines.forEach((machine) => world.boot(machine))
    for (const { storage } of machines) storage.hiccups = 0.02
    if (!managed) actAsApplication(world)
    while (world.nowMs < STORM_MS) {
      if (random.chance(0.15)) disturb(world)
      if (isAdministered && random.chance(0.1))
        do administer(world, outcomes)
        while (random.chance(0.5))
      for (const machine of machines)
        if (machine.site?.isMaster && random.chance(0.6)) world.write(machine, 1 + random.below(3))
      world.run(random.below(150))
    }

    world.filter = () => true
    world.weather = { loss: 0, repeats: 0, delayMs: 2, stragglers: 0 }
    for (const machine of machines) {
      machine.storage.fuse = Infinity
      world.boot(machine)
    }
    world.run(HEALING_MS, () => world.hasConverged())
    assert(world.hasConverged(), 'the sites did not converge after healing')
    for (const { storage } of world.members)
      assert.deepEqual(storage.records, world.committed, 'an acknowledged commit was lost')
  } catch (error) {
    throw new Error(`seed ${seed}: ${(error as Error).message}`, { cause: error })
  }
  return world
}

export function weatherStorms(firstSeed: number, count: number) {
  const totals = { commits: 0, generations: 0, installs: 0, patches: 0, addSite: 0, removeSite: 0, handOver: 0 }
  for (let seed = firstSeed; seed < firstSeed + count; seed++) {
    const world = weatherStorm(seed, totals)
    totals.commits += world.committed.length
    totals.generations += world.masters.size
    totals.installs += world.installs
    totals.patches += world.patches
  }
  return totals
}
