// The protocol comes from the build, where it runs several times as fast as through the test runner's module loader.
import assert from 'node:assert/strict'
import type { Host, Report, Route, Settings } from '../../../src/replication/protocol/local-site.js'
import { isOlder } from '../../../dist/src/replication/protocol/members.js'
import { EID_BROADCAST } from '../../../dist/src/replication/protocol/messages.js'
import type { Message } from '../../../src/replication/protocol/messages.js'
import { Site } from '../../../dist/src/replication/protocol/site.js'
import { decodeMessage, encodeMessage } from '../../../dist/src/replication/protocol/wire.js'
import { FakeStorage, PowerCut } from './fake-storage.js'
import { seededRandom } from './random.js'

export interface Machine {
  id: number
  settings: Settings
  storage: FakeStorage
  /** Undefined while it is down. */
  site: Site | undefined
  reports: Array<Report & { atMs: number }>
  /** The site's deadline as of its last step. */
  deadlineMs: number
  /** How many of its records have been compared with the committed ones. */
  checked: number
}

export interface Sent {
  from: number
  to: number
  message: Message
  route: Route | undefined
  atMs: number
}

/** Sites that run the real protocol on a fake clock, network and disks. It checks Raft's promises at every step. */
export class World {
  readonly random
  readonly machines: Machine[]
  nowMs = 0
  weather = { loss: 0, repeats: 0, delayMs: 2, stragglers: 0 }
  requestWait = { minMs: 40, maxMs: 1280 }
  /** Returns false to lose a message. */
  filter: (sent: Sent) => boolean = () => true
  /** Lets the application of a site react, once the step that reported is over. */
  onReport: (machine: Machine, report: Report) => void = () => {}
  /** Every record that any site has called final. */
  readonly committed: number[] = []
  readonly masters = new Map<number, number>()
  installs = 0
  /** The installs that kept some of the site's own records. */
  patches = 0
  /** The share of messages that are encoded and decoded on their way, which takes most of a run's time. */
  wireShare = 1
  /** Off for groups whose masters are appointed, or wait for no majority: those promise less. */
  promisesSafety = true
  /** Latest first. */
  readonly #events: Array<{ atMs: number; run: () => void }> = []
  #records = 0

  constructor(seed: number, settings: Array<Partial<Settings>>) {
    this.random = seededRandom(seed)
    const defaults = { managed: true, priority: 100, autoInit: true, acks: 'quorum', cdata: new Uint8Array() } as const
    this.machines = settings.map((own, id) => {
      const storage = new FakeStorage(this.random, {
        newRecord: () => ++this.#records,
        syncRequested: () =>
          this.after(this.random.next() * 5, () => this.step(this.machines[id], () => storage.sync())),
        promoted: (generation) => this.#checkMaster(id, generation),
        acknowledged: (count) => this.#checkCommitted(this.machines[id], count),
        installed: (kept) => {
          this.installs++
          if (kept > 0) this.patches++
          this.machines[id].checked = 0
        },
      })
      const members = own.managed === false ? undefined : settings.map((_, each) => each)
      const all = { ...defaults, id, members, sites: settings.length, ...own }
      return { id, settings: all, storage, site: undefined, reports: [], deadlineMs: Infinity, checked: 0 }
    })
  }

  get master() {
    return this.machines.find((machine) => machine.site?.isMaster)
  }

  /** The machines in the newest list of members that any has stored. */
  get members() {
    const lists = this.machines.flatMap(({ storage }) => storage.state?.list ?? [])
    const newest = lists.reduce((a, b) => (isOlder(a, b) ? b : a), lists[0])
    const ids = newest?.members.map(({ id }) => id) ?? this.machines[0].settings.members
    return this.machines.filter(({ id }) => ids?.includes(id) ?? true)
  }

  boot(machine: Machine) {
    if (machine.site) return
    machine.site = new Site(this.#hostOf(machine), machine.storage, machine.settings)
    this.step(machine, (site) => site.startAsClient())
  }

  crash(machine: Machine) {
    machine.site = undefined
    machine.deadlineMs = Infinity
    machine.storage.crash()
    machine.checked = Math.min(machine.checked, machine.storage.visible)
  }

  write(machine: Machine, count = 1) {
    if (!machine.site?.isMaster || machine.storage.holdsCommits) return
    for (let done = 0; done < count; done++) machine.storage.write()
    this.step(machine, (site) => site.ship())
  }

  step(machine: Machine, action: (site: Site) => void, settles = true) {
    if (!machine.site) return
    try {
      action(machine.site)
      if (settles) machine.site.endBatch()
      if (machine.site.isMaster && machine.storage.visible > 0) machine.site.administration.noteServing()
    } catch (error) {
      if (!(error instanceof PowerCut)) throw error
      this.crash(machine)
    } finally {
      machine.deadlineMs = machine.site?.deadlineMs ?? Infinity
    }
  }

  after(delayMs: number, run: () => void) {
    const atMs = this.nowMs + delayMs
    const events = this.#events
    let at = events.length
    for (; at > 0 && events[at - 1].atMs <= atMs; at--) events[at] = events[at - 1]
    events[at] = { atMs, run }
  }

  /** Runs for so long, or until `isDone`. */
  run(durationMs: number, isDone = () => false) {
    const endMs = this.nowMs + durationMs
    // A test may have changed what the deadlines depend on.
    for (const machine of this.machines) machine.deadlineMs = machine.site?.deadlineMs ?? Infinity
    for (let stalls = 0; !isDone();) {
      let due: Machine | undefined
      let atMs = this.#events.at(-1)?.atMs ?? Infinity
      for (const machine of this.machines) {
        if (machine.deadlineMs < atMs) atMs = (due = machine).deadlineMs
      }
      if (atMs > endMs) return void (this.nowMs = endMs)
      stalls = atMs > this.nowMs ? 0 : stalls + 1
      if (stalls > 10_000) assert.fail('time stands still')
      this.nowMs = Math.max(this.nowMs, atMs)
      if (due) this.step(due, (site) => site.tick())
      else this.#events.pop()!.run()
    }
  }

  /** One master, and every member holds and shows all of its log. */
  hasConverged() {
    const records = this.master?.storage.records
    if (!records || this.master!.storage.visible < records.length) return false
    return this.members.every(
      ({ site, storage }) =>
        site?.isStartupDone && storage.visible === records.length && storage.records.at(-1) === records.at(-1),
    )
  }

  #hostOf(machine: Machine): Host {
    return {
      nowMs: () => this.nowMs,
      random: this.random.next,
      requestWait: () => this.requestWait,
      isCongested: () => false,
      send: (to, message, route) => {
        for (const { id } of this.machines) {
          const isAddressed = id !== machine.id && (to === EID_BROADCAST || to === id)
          if (isAddressed) this.#carry({ from: machine.id, to: id, message, route, atMs: this.nowMs })
        }
      },
      report: (report) => {
        machine.reports.push({ ...report, atMs: this.nowMs })
        this.after(0, () => this.onReport(machine, report))
      },
    }
  }

  #carry(sent: Sent) {
    const { random, weather } = this
    if (!this.filter(sent) || random.chance(weather.loss)) return
    const message = random.chance(this.wireShare) ? decodeMessage(encodeMessage(sent.message)) : sent.message
    do {
      const delayMs = 0.1 + random.next() * (random.chance(weather.stragglers) ? 4000 : weather.delayMs)
      this.after(delayMs, () => {
        const machine = this.machines[sent.to]
        const endsBatch = !machine.settings.managed || random.chance(0.8)
        this.step(machine, (site) => site.receive(sent.from, message), endsBatch)
        if (!endsBatch) this.after(1, () => this.step(machine, () => {}))
      })
    } while (random.chance(weather.repeats))
  }

  #checkMaster(id: number, generation: number) {
    if (!this.promisesSafety) return
    assert(!this.masters.has(generation), `two masters in generation ${generation}`)
    assert(this.machines[id].settings.priority > 0, 'a site with priority 0 became master')
    this.masters.set(generation, id)
  }

  #checkCommitted(machine: Machine, count: number) {
    const { id, settings, storage } = machine
    if (!this.promisesSafety) return
    const listed = storage.state!.list?.members.filter(({ isVoter }) => isVoter).map(({ id }) => id) ?? settings.members
    const voters = listed?.map((id) => this.machines[id]) ?? this.machines
    for (; machine.checked < count; machine.checked++) {
      const index = machine.checked
      const record = storage.records[index]
      if (index < this.committed.length) {
        if (record !== this.committed[index])
          assert.fail(`an acknowledged commit was lost: site ${id} differs at ${index}`)
        continue
      }
      const holders = voters.filter(
        (other) => other?.storage.durable > index && other.storage.records[index] === record,
      )
      assert(holders.length > voters.length / 2, 'a commit was acknowledged before a majority had it on disk')
      this.committed.push(record)
    }
  }
}
