// Starts copies of docs/examples/shop, and calls them as their users would.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import path from 'node:path'
import { createInterface } from 'node:readline'
import { ROOT } from '../support/application.js'

export const ADMIN_TOKEN = 'the token of the administrator'

const LOADER = process.features.typescript ? ['--disable-warning=ExperimentalWarning'] : ['--import', 'tsx']

/** `listening` resolves to the shop's address once so many of its processes listen. `onLine` takes the place of `lines`. */
export function startShop(program, variables, processes = 1, onLine = undefined) {
  const child = spawn(process.execPath, [...LOADER, path.join('docs/examples/shop', program)], {
    cwd: ROOT,
    env: { ...process.env, ADMIN_TOKEN, PORT: '0', PROCESSES: String(processes), ...variables },
    stdio: ['ignore', 'pipe', 'pipe'],
  })
  const shop = { child, lines: [], errors: '', exited: once(child, 'exit') }
  child.stderr.on('data', (chunk) => (shop.errors += chunk))
  shop.listening = new Promise((resolve, reject) => {
    void shop.exited.then(() => reject(new Error(`the shop has ended: ${shop.errors}`)))
    createInterface(child.stdout).on('line', (line) => {
      if (onLine) onLine(line)
      else shop.lines.push(line)
      const port = /^listening on port (\d+)/.exec(line)?.[1]
      if (port && --processes === 0) resolve(`http://127.0.0.1:${port}`)
    })
  })
  shop.stop = async () => {
    child.kill('SIGINT')
    return (await shop.exited)[0]
  }
  return shop
}

/** Each request has a connection of its own, so that a cluster's processes take turns. */
export function request(address, method, route, token, body) {
  const headers = { authorization: `Bearer ${token}`, connection: 'close' }
  return fetch(address + route, { method, headers, body: Buffer.isBuffer(body) ? body : JSON.stringify(body) })
}

export async function call(...args) {
  const response = await request(...args)
  return { status: response.status, ...(await response.json()) }
}
