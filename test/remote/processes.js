import { fork } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { open } from 'clowderdb'
import { expect, onTestFinished } from 'vitest'
import { EnvironmentHandle } from '../../dist/src/api/environment.js'
import { scratchDirectory } from '../support/environments.js'

/** A process that is killed when the test ends. `run` calls a function there, with an object that it keeps. */
export function startProcess() {
  const child = fork(fileURLToPath(new URL('program.js', import.meta.url)), { execArgv: [], serialization: 'advanced' })
  const exited = once(child, 'exit')
  const answers = new Map()
  child.on('message', ({ id, result, error }) => answers.get(id)(result, error))
  const kill = () => (child.kill('SIGKILL'), exited)
  onTestFinished(kill)
  return {
    pid: child.pid,
    exited,
    kill,
    signal: (name) => child.kill(name),
    run: (work, ...args) =>
      new Promise((resolve, reject) => {
        const id = answers.size
        answers.set(id, (result, error) => (error ? reject(Object.assign(new Error(), error)) : resolve(result)))
        child.send({ id, source: String(work), args })
      }),
  }
}

/** The same, with the environment open as `env`. Its log syncs wait while `syncs` holds them. */
export async function processOn(home, options = {}) {
  const other = startProcess()
  await other.run(
    async (state, home, options) => {
      state.syncs = state.heldSyncs()
      state.env = await state.openOn(state.syncs.source, home, { shared: true, ...options })
    },
    home,
    options,
  )
  return other
}

/** An environment that another process owns. It is verified and closed when the test ends. */
export async function shareWithOwner(options = {}) {
  const home = scratchDirectory()
  const owner = await processOn(home, options)
  const env = await open(home, { shared: true, ...options })
  onTestFinished(async () => {
    try {
      expect(await env.verify()).toEqual({ problems: [] })
    } finally {
      await env.close()
    }
  })
  return { home, owner, env }
}

export const runsLocally = (env) => EnvironmentHandle.backendOf(env).route.isLocal(true)
