// HTTP requests whose failure is an error, unless a kill explains it.
import http from 'node:http'
import { buffer } from 'node:stream/consumers'
import { PATIENCE_MS } from './pacing.js'

/** So that new workers get their share of the connections. */
const REQUESTS_PER_CONNECTION = 10

export class Client {
  /** It drops an idle connection well before the server would. */
  #agent = new http.Agent({ keepAlive: true, timeout: 1000 })

  constructor(address, cluster, counts) {
    Object.assign(this, { address, cluster, counts })
  }

  /** Resolves once the headers have come. */
  open(method, route, token, body, signal) {
    const connection = ++this.counts.requests % REQUESTS_PER_CONNECTION === 0 ? 'close' : 'keep-alive'
    const options = { method, signal, agent: this.#agent, headers: { authorization: `Bearer ${token}`, connection } }
    return new Promise((resolve, reject) => {
      const request = http.request(this.address + route, options, resolve).on('error', reject)
      request.end(Buffer.isBuffer(body) ? body : JSON.stringify(body))
    })
  }

  /** With no `status`, it is unknown whether the request took effect. */
  async call(method, route, token, body) {
    const sentAt = Date.now()
    const hang = new AbortController()
    const timer = setTimeout(() => hang.abort(), PATIENCE_MS)
    try {
      const response = await this.open(method, route, token, body, hang.signal)
      const bytes = await buffer(response)
      if (response.statusCode === 503) throw new Error('status 503')
      const fields = response.headers['content-type'] === 'application/json' ? JSON.parse(bytes) : { bytes }
      return { ...fields, status: response.statusCode, request: `${method} ${route}`, sentAt, answeredAt: Date.now() }
    } catch (cause) {
      if (hang.signal.aborted || !this.cluster.wasDisturbedSince(sentAt))
        throw new Error(`${method} ${route} has failed`, { cause })
      this.counts.requestsCutOff++
      return { sentAt }
    } finally {
      clearTimeout(timer)
    }
  }

  /** Sends it again until it is answered. */
  async insist(...request) {
    for (;;) {
      const answer = await this.call(...request)
      if (answer.status) return answer
    }
  }

  close() {
    this.#agent.destroy()
  }
}

export function expectStatus(answer, ...statuses) {
  if (answer.status === undefined || statuses.includes(answer.status)) return answer
  throw new Error(`${answer.request} was answered with ${answer.status}: ${answer.error}`)
}
