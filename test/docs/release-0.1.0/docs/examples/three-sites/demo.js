// Starts three sites, kills their master, and brings it back: node docs/examples/three-sites/demo.js
import { spawn } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { EventEmitter, on, once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'

const script = fileURLToPath(new URL('site.js', import.meta.url))
const folder = mkdtempSync(join(tmpdir(), 'clowderdb-sites-'))
const env = { ...process.env, CLOWDER_SECRET: randomUUID() }
const ports = await freePorts(3)
const output = new EventEmitter()
const sites = new Map()

function start(id) {
  const args = [script, id, join(folder, id), ...ports]
  const child = spawn(process.execPath, args, { env, stdio: ['ignore', 'pipe', 'inherit'] })
  sites.set(id, { child, closed: once(child, 'close') })
  createInterface(child.stdout).on('line', (line) => {
    console.log(line)
    output.emit('line', line)
  })
}

async function kill(id) {
  sites.get(id).child.kill('SIGKILL')
  await sites.get(id).closed
}

async function hear(pattern) {
  for await (const [line] of on(output, 'line', { signal: AbortSignal.timeout(60_000) })) {
    if (pattern.test(line)) return pattern.exec(line)
  }
}

async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'))
  await Promise.all(servers.map((server) => once(server, 'listening')))
  const found = servers.map((server) => server.address().port)
  await Promise.all(servers.map((server) => once(server.close(), 'close')))
  return found
}

try {
  for (const id of ['1', '2', '3']) start(id)
  const [, master] = await hear(/site (\d): committed 3$/)
  console.log(`--- killing site ${master}`)
  await kill(master)
  await hear(/committed/)
  console.log(`--- starting site ${master} again`)
  start(master)
  await hear(new RegExp(`site ${master}: has caught up`))
} finally {
  await Promise.all([...sites.keys()].map(kill))
  rmSync(folder, { recursive: true })
}
