import { onTestFinished } from 'vitest'
import { watchedDisk } from '../faults/rig/watched-disk.js'
import { openEnvironment, scratchDirectory } from '../support/environments.js'
import { PATIENCE_MS, until } from '../support/waiting.js'
import { freePorts } from './network/helpers.js'
import { startNats } from './network/nats-server.js'

/** A network says how `join` lists some sites, and what `addSite` needs for one. */
export async function tcpNetwork(size) {
  const addresses = (await freePorts(size)).map((port) => `127.0.0.1:${port}`)
  return {
    addressOf: (id) => addresses[id],
    optionsFor: (ids) => ({ sites: Object.fromEntries(ids.map((id) => [id, addresses[id]])) }),
  }
}

export async function natsNetwork() {
  const { url } = await startNats()
  return { addressOf: () => undefined, optionsFor: (ids) => ({ sites: ids, nats: { servers: [url], group: 'test' } }) }
}

/** Sites under the manager, in this process. A site that waits for its disk may count as lost, so theirs never wait. */
export class ManagedGroup {
  envs = []
  warnings = []
  #homes = []

  constructor(network) {
    this.network = network
    const note = ({ message }) => this.warnings.push(message)
    process.on('warning', note)
    onTestFinished(() => void process.off('warning', note))
  }

  /** Opens the site's directory, which stays the same for its id, and joins with the sites given. */
  async start(envId, ids, options = {}) {
    const env = await openEnvironment({}, (this.#homes[envId] ??= scratchDirectory()), watchedDisk({}))
    const sites = this.network.optionsFor(ids)
    await env.replication.join({ envId, secret: 'secret', ackTimeoutMs: PATIENCE_MS, ...sites, ...options })
    return (this.envs[envId] = env)
  }

  async stop(envId) {
    const env = this.envs[envId]
    this.envs[envId] = undefined
    await env.close()
  }

  /** Resolves to its id. */
  async master() {
    return this.envs.indexOf(await until(() => this.envs.find((env) => env?.repStat().role === 'master')))
  }

  /** The warning is forgotten, so that the next call waits for another. */
  async warned(pattern) {
    const warning = await until(() => this.warnings.find((message) => pattern.test(message)))
    this.warnings = this.warnings.filter((message) => message !== warning)
  }
}
