import { describe, expect, test } from 'vitest'
import type { Settings } from '../../../src/replication/protocol/local-site.js'
import { MAX_TERMS } from '../../../src/replication/protocol/history.js'
import { type Sent, World } from '../simulation/world.js'

function group(...settings: Array<Partial<Settings>>) {
  const world = new World(1, settings)
  world.machines.forEach((machine) => world.boot(machine))
  return world
}

function converge(world: World) {
  world.run(30_000, () => world.hasConverged())
  expect(world.hasConverged()).toBe(true)
  return world.master!
}

function isolate(world: World, ...ids: number[]) {
  world.filter = ({ from, to }) => ids.includes(from) === ids.includes(to)
}

const heal = (world: World) => (world.filter = () => true)

/** A master and a client on the base API. */
function pair() {
  const settings = { managed: false, acks: 'none' } as const
  const world = group(settings, settings)
  world.promisesSafety = false
  world.step(world.machines[0], (site) => site.startAsMaster())
  return { world, master: converge(world), client: world.machines[1] }
}

describe('elections', () => {
  test('among equal logs the highest priority wins', () => {
    expect(converge(group({ priority: 99 }, { priority: 101 }, { priority: 100 })).id).toBe(1)
  })

  test('a better log wins over a higher priority', () => {
    const world = group({ priority: 300 }, { priority: 200 }, { priority: 1 })
    const master = converge(world)
    isolate(world, 1)
    world.write(master)
    world.run(100)
    world.crash(master)
    heal(world)
    world.run(5000, () => world.master !== undefined)
    expect(world.master?.id).toBe(2)
  })

  test('a site with priority 0 hands its better log to one that may win', () => {
    const world = group({ priority: 200 }, { priority: 100 }, { priority: 0 })
    const master = converge(world)
    isolate(world, 1)
    world.write(master, 20)
    world.run(100)
    world.crash(master)
    heal(world)
    world.run(5000)
    expect(world.master?.id).toBe(1)
    expect(world.master?.storage.visible).toBe(22)
  })

  test('a master without a majority acknowledges nothing and steps down', () => {
    const world = group({}, {}, {})
    const master = converge(world)
    isolate(world, master.id)
    world.write(master)
    world.run(2500)
    expect(master.site?.isMaster).toBe(false)
    expect(master.storage).toMatchObject({ isWritable: false, visible: 1 })
  })

  test('a returning site does not unseat a healthy master, whatever its priority', () => {
    const world = group({}, {}, { priority: 1000 })
    isolate(world, 2)
    world.run(20_000)
    const { site } = world.master!
    heal(world)
    expect(converge(world).site).toBe(site)
    expect(site?.generation).toBe(1)
  })

  test('a vote outlives a crash', () => {
    const world = group({ managed: false }, {}, {})
    const [voter] = world.machines
    const votes: Sent[] = []
    world.filter = (sent) => {
      if (sent.message.type === 'vote') votes.push(sent)
      return false
    }
    const request = { type: 'voteRequest', generation: 5, tipGeneration: 4, tipEnd: 1000 } as const
    world.step(voter, (site) => site.receive(1, { ...request, ballot: 11 }))
    world.crash(voter)
    world.boot(voter)
    world.step(voter, (site) => site.receive(2, { ...request, ballot: 22 }))
    expect(votes.map(({ to }) => to)).toEqual([1])
  })

  test("a majority for an older generation's records does not commit them", () => {
    const world = group({ managed: false }, { managed: false }, { managed: false })
    const [master] = world.machines
    world.promisesSafety = false
    isolate(world, 0)
    world.step(master, (site) => site.startAsMaster())
    const inherited = master.storage.logEnd()
    world.step(master, (site) => site.startAsClient())
    world.step(master, (site) => site.startAsMaster())
    master.storage.sync()
    const ack = { type: 'ack', generation: 2, token: master.storage.state!.vote, needs: 0, oldestVisible: 0 } as const
    world.step(master, (site) => site.receive(1, { ...ack, durable: inherited }))
    expect(master.storage.visible).toBe(0)
    world.step(master, (site) => site.receive(1, { ...ack, durable: master.storage.logEnd() }))
    expect(master.storage.visible).toBe(2)
  })
})

describe('gaps', () => {
  function requestsWhileDeaf(world: World, wantedType: string, droppedTypes: string[]) {
    const requests: Sent[] = []
    world.filter = (sent) => {
      if (sent.message.type === wantedType) requests.push(sent)
      return !droppedTypes.includes(sent.message.type)
    }
    return requests
  }
  const pauses = (requests: Sent[]) => requests.slice(1).map(({ atMs }, at) => Math.round(atMs - requests[at].atMs))

  test('a lost last message is asked for, at doubling intervals up to the maximum', () => {
    const { world, master } = pair()
    world.requestWait = { minMs: 10, maxMs: 50 }
    const requests = requestsWhileDeaf(world, 'logRequest', ['log', 'fill'])
    world.write(master)
    world.run(200)
    expect(pauses(requests)).toEqual([20, 40, 50, 50])
    expect(requests.map(({ route }) => route)).toEqual(['anywhere', ...Array(4).fill('rerequest')])
    heal(world)
    converge(world)
  })

  test('so are lost pages', () => {
    const { world, master, client } = pair()
    world.crash(client)
    world.write(master, 100)
    master.storage.removeOldLog(2)
    const requests = requestsWhileDeaf(world, 'copyRequest', ['copyPiece'])
    world.boot(client)
    world.run(700)
    expect(pauses(requests)).toEqual([40, 80, 160, 320])
    heal(world)
    converge(world)
    world.run(10)
    expect([world.installs, master.storage.openReaders]).toEqual([1, 0])
  })

  test('records that were only overtaken are not asked for', () => {
    const { world, master, client } = pair()
    world.weather.delayMs = 20
    client.reports.length = 0
    for (let count = 0; count < 50; count++) world.write(master)
    converge(world)
    expect(client.reports.filter(({ type }) => type === 'rerequest')).toEqual([])
  })
})

describe('copies', () => {
  test('a diverged site keeps its log, and votes by it, until the copy is whole', () => {
    const world = group({ priority: 200 }, {}, {})
    const old = converge(world)
    isolate(world, old.id)
    world.write(old, 3)
    world.run(3000)
    const records = [...old.storage.records]
    world.filter = ({ message }) => message.type !== 'copyEnd'
    world.run(3000)
    expect(old.storage.records).toEqual(records)
    expect(old.storage.visible).toBe(1)
    heal(world)
    converge(world)
    expect(old.storage.records).not.toContain(records.at(-1))
  })

  test('a copy that its receiver has abandoned stops holding back the log', () => {
    const { world, master, client } = pair()
    world.crash(client)
    world.write(master, 100)
    master.storage.removeOldLog(2)
    world.boot(client)
    world.run(1000, () => master.storage.openReaders > 0)
    world.crash(client)
    expect(master.storage.openReaders).toBe(1)
    world.run(31_000)
    expect(master.storage.openReaders).toBe(0)
  })

  test('a site that has missed more generations than are remembered still rejoins', () => {
    const { world, master, client } = pair()
    world.crash(client)
    for (let count = 0; count <= MAX_TERMS; count++) {
      world.step(master, (site) => site.startAsClient())
      world.step(master, (site) => site.startAsMaster())
    }
    world.boot(client)
    converge(world)
    expect(client.storage.state?.history).toHaveLength(MAX_TERMS)
  })
})
