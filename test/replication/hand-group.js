import { EID_BROADCAST } from 'clowderdb'
import { onTestFinished } from 'vitest'
import { decodeMessage } from '../../src/replication/protocol/wire.js'
import { openEnvironment, scratchDirectory } from '../support/environments.js'
import { until } from '../support/waiting.js'

export const contentOf = (db) => Array.from(db.rangeSync(), ({ key, value }) => [key, value])

/** A handle may be of data that is being replaced. */
function contentIfAny(db) {
  try {
    return contentOf(db)
  } catch (error) {
    if (error.code === 'EINVAL' || error.code === 'DB_SNAPSHOT_TOO_OLD') return undefined
    throw error
  }
}

/** Environments on the base API, with a network in the test's hands. */
export class HandGroup {
  sites = []
  /** Every message that a site has sent, as `{ from, type, ...message }`. */
  sent = []
  /** Decides what becomes of a message on its way to one site. `deliver` may be called at any time, or twice. */
  route = (_sent, _to, deliver) => void deliver()

  /** A site is `{ id, env, home, results, events }`. Giving the id of one that has closed opens its directory again. */
  async open(id = this.sites.length, options = {}) {
    const home = this.sites[id]?.home ?? scratchDirectory()
    const env = await openEnvironment(options, home)
    const site = { id, env, home, results: [], events: [], has: (status) => site.statuses().includes(status) }
    site.statuses = () => site.results.map(({ status }) => status.replace('DB_REP_', ''))
    this.sites[id] = site
    for (const event of ['master', 'client', 'startupDone', 'newMaster']) {
      env.replication.on(event, (...args) => site.events.push([event, ...args].join(' ')))
    }
    await env.replication.setTransport(id, (message) => this.send(id, message))
    onTestFinished(() => void (site.isDown = true))
    return site
  }

  /** A master and its clients, all caught up. */
  static async started(size, startOptions = {}, options = {}) {
    const group = new HandGroup()
    for (let id = 0; id < size; id++) await group.open(id, options)
    await Promise.all(
      group.sites.map(({ id, env }) =>
        env.replication.start({ role: id === 0 ? 'master' : 'client', ...startOptions }),
      ),
    )
    await until(() => group.sites.every(({ env }) => env.repStat().startupDone))
    return group
  }

  async close(site) {
    site.isDown = true
    await site.env.close()
  }

  send(from, message) {
    const sent = { from, type: decodeMessage(message).type, ...message }
    this.sent.push(sent)
    for (const to of this.sites.keys()) {
      const isAddressed = message.envId === to || (message.envId === EID_BROADCAST && to !== from)
      if (isAddressed) this.route(sent, to, (via = to) => this.deliver(sent, via))
    }
  }

  async deliver({ control, rec, from }, to) {
    const site = this.sites[to]
    if (!site || site.isDown) return undefined
    const result = await site.env.replication.processMessage(control, rec, from)
    site.results.push(result)
    return result
  }

  /** Loses the messages for which `isLost` is true. */
  lose(isLost) {
    this.route = (sent, to, deliver) => void (isLost(sent, to) || deliver())
  }

  isolate(id) {
    this.lose(({ from }, to) => from === id || to === id)
  }

  heal() {
    this.lose(() => false)
  }

  /** Waits until a database of the client shows what the master's does, and returns the client's handle. */
  async converged(db, client) {
    return until(async () => {
      const copy = await client.env.openDatabase(db.name, { create: false }).catch(() => undefined)
      return copy && JSON.stringify(contentIfAny(copy)) === JSON.stringify(contentOf(db)) && copy
    })
  }
}
