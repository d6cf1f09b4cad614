import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { onTestFinished } from 'vitest'
import { freePorts } from './helpers.js'

/** Runs a real nats-server on loopback until the test ends. `config` is in the server's own syntax. */
export async function startNats(config = '', wantedPort?: number) {
  const port = wantedPort ?? (await freePorts(1))[0]
  const folder = mkdtempSync(join(tmpdir(), 'clowder-nats-'))
  const file = join(folder, 'nats.conf')
  const configure = (text: string) => writeFileSync(file, `listen: "127.0.0.1:${port}"\n${text}\n`)
  configure(config)
  const env = { ...process.env, PATH: `${process.env.PATH}${delimiter}/usr/sbin` }
  const server = spawn('nats-server', ['--config', file], { env, stdio: ['ignore', 'ignore', 'pipe'] })
  const closed = new Promise((resolve) => server.on('close', resolve))
  const stop = async () => {
    server.kill('SIGKILL')
    await closed
    rmSync(folder, { recursive: true, force: true })
  }
  onTestFinished(stop)
  await once(server, 'spawn')
  await new Promise<void>((resolve, reject) => {
    let output = ''
    server.stderr.on('data', (text) => (output += text).includes('Server is ready') && resolve())
    void closed.then(() => reject(new Error(`nats-server ended: ${output}`)))
  })
  const reload = (text: string) => (configure(text), server.kill('SIGHUP'))
  return { port, url: `127.0.0.1:${port}`, stop, reload }
}
