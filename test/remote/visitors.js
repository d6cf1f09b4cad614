// Load for docs/examples/cluster.
import { once } from 'node:events'
import http from 'node:http'
import { fileURLToPath } from 'node:url'
import { expect } from 'vitest'
import { until } from '../support/waiting.js'

export const exampleFile = (name) => fileURLToPath(new URL(`../../docs/examples/cluster/${name}`, import.meta.url))

async function visit(port) {
  const [response] = await once(http.get({ host: '127.0.0.1', port, agent: false }), 'response')
  const text = Buffer.concat(await response.toArray()).toString()
  const [, count, pid] = /^(\d+) from process (\d+)/.exec(text) ?? expect.fail(text)
  return { count: Number(count), pid }
}

/** Visits without a pause from before `reload` until after it. Each visit must be answered, and counted once. */
export async function expectNoOutage(port, reload) {
  const answers = []
  let isOver = false
  const visitors = Promise.all(
    Array.from({ length: 3 }, async () => {
      while (!isOver) answers.push(await visit(port))
    }),
  )
  const pidsFrom = (start) => new Set(answers.slice(start).map(({ pid }) => pid))
  async function deploy() {
    await until(() => pidsFrom(0).size === 2)
    const old = pidsFrom(0)
    await reload()
    const start = answers.length
    await until(() => [...pidsFrom(start)].filter((pid) => !old.has(pid)).length === 2)
  }
  await Promise.all([visitors, deploy().finally(() => (isOver = true))])
  expect(answers.map(({ count }) => count).sort((a, b) => a - b)).toEqual(answers.map((_, index) => index + 1))
}
