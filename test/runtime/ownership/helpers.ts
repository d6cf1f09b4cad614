import { spawn } from 'node:child_process'
import { mkdirSync, mkdtempSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { Worker } from 'node:worker_threads'
import { onTestFinished } from 'vitest'
import { claimDirectory } from '../../../src/runtime/ownership/index.js'

const CLAIMANT = fileURLToPath(new URL('claimant.js', import.meta.url))

export const LONG_NAME = 'é long name '.repeat(15)

export function newHome(name = 'env') {
  const root = realpathSync(mkdtempSync(join(tmpdir(), 'own-')))
  onTestFinished(() => rmSync(root, { recursive: true, force: true }))
  mkdirSync(join(root, name))
  return join(root, name)
}

export async function claimHere(home) {
  const claim = await claimDirectory(home)
  if (!claim.claimed) throw new Error(`process ${claim.pid} has ${home}`)
  onTestFinished(() => claim.release())
  return claim
}

function remote(emitter, send, stop) {
  const ended = new Promise((resolve) => emitter.once('exit', resolve))
  const kill = async () => {
    stop()
    await ended
  }
  // Not `events.once`: it rejects on a worker's error, which can overtake the answer that was sent before it.
  const ask = (...request) => {
    send(request)
    return new Promise((resolve) => emitter.once('message', ({ value }) => resolve(value)))
  }
  onTestFinished(kill)
  return { ask, kill }
}

export function startProcess(launcher: string[] = []) {
  const [command, ...args] = [...launcher, process.execPath, CLAIMANT]
  const child = spawn(command, args, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] })
  const stop = () => child.kill('SIGKILL')
  return { child, ...remote(child, (request) => child.send(request), stop) }
}

export function startThread() {
  const worker = new Worker(CLAIMANT, { execArgv: [] }).on('error', () => undefined)
  const stop = () => worker.terminate()
  return remote(worker, (request) => worker.postMessage(request), stop)
}
