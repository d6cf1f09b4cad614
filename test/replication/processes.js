import { fork } from 'node:child_process'
import { once } from 'node:events'
import { expect, onTestFinished } from 'vitest'
import { scratchDirectory } from '../support/environments.js'
import { PATIENCE_MS, until } from '../support/waiting.js'

const IDS = [1, 2, 3]
/** Small enough that a site which was away needs pages. */
const OPTIONS = { logFileSize: 64 * 1024, maxRetainedLog: 256 * 1024 }

export const SITE_SCRIPT = new URL('site-process.js', import.meta.url)

export class SiteProcess {
  #child
  #answers = new Map()
  commits = 0
  crash

  constructor(home, join, receipts, script = SITE_SCRIPT) {
    this.id = join.envId
    this.#child = fork(script, [JSON.stringify({ home, options: OPTIONS, join })], { execArgv: [] })
    this.closed = once(this.#child, 'close').then(([code]) => (this.crash = code !== null))
    this.#child.on('message', ({ receipt, id, answer, isReady }) => {
      if (receipt) this.commits++
      if (receipt) receipts.push(receipt)
      this.isReady ||= isReady
      this.#answers.get(id)?.(answer)
    })
    onTestFinished(() => this.signal('SIGKILL'))
  }

  async ask(ask, ...args) {
    await until(() => this.isReady || this.crash)
    const id = this.#answers.size
    this.#child.send({ id, ask, args }, () => {})
    const died = this.closed.then(() => Promise.reject(new Error(`site ${this.id} has ended`)))
    return Promise.race([new Promise((resolve) => this.#answers.set(id, resolve)), died])
  }

  async close() {
    await this.ask('close')
    await this.signal('SIGKILL')
  }

  async signal(name) {
    this.#child.kill(name)
    if (name === 'SIGKILL') await this.closed
  }
}

export async function busyMaster(candidates, commits) {
  const before = candidates.map((site) => site.commits)
  const site = await until(() => candidates.find((site, at) => site.crash || site.commits >= before[at] + commits))
  expect(site.crash).toBeUndefined()
  return site
}

export const allCaughtUp = (sites) =>
  until(async () => (await Promise.all(sites.map((site) => site.ask('stat')))).every((stat) => stat.startupDone))

/**
 * Three processes under load. In each round the master gets that round's signal; once another has taken over, it is
 * brought back. In the end every site must hold every commit that returned anywhere.
 */
export async function checkFailovers(network, signals) {
  const homes = IDS.map(() => scratchDirectory())
  const receipts = []
  // A master's clients stop writing at their first error, so a slow disk must not be one.
  const join = { ...network, secret: 'secret', ackTimeoutMs: PATIENCE_MS }
  const start = (index) => new SiteProcess(homes[index], { ...join, envId: IDS[index] }, receipts)
  const sites = IDS.map((_, index) => start(index))

  for (const signal of signals) {
    await allCaughtUp(sites)
    const master = await busyMaster(sites, 100)
    await master.signal(signal)
    await busyMaster(
      sites.filter((site) => site !== master),
      signal === signals[0] ? 400 : 50,
    )
    if (signal === 'SIGSTOP') await master.signal('SIGCONT')
    else sites[sites.indexOf(master)] = start(sites.indexOf(master))
  }
  await expectAllHold(sites, receipts)
}

export async function expectAllHold(sites, receipts) {
  for (const site of sites) await site.ask('stopWriting')
  await until(async () => {
    const keys = await Promise.all(sites.map((site) => site.ask('keys')))
    const held = new Set(keys[0])
    return keys.every((other) => other.join() === keys[0].join()) && receipts.every((receipt) => held.has(receipt))
  })
  for (const site of sites) expect(await site.ask('verify')).toEqual({ problems: [] })
}
