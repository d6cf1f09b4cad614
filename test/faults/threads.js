import { onTestFinished } from 'vitest'
import { startHostingWorker } from '../support/hosting-worker.js'

/** A worker with the environment open. `run` calls one of `thread-jobs.js` there. It ends with the test. */
export async function startThread(home, options = {}, fileSystem = undefined) {
  const worker = startHostingWorker(new URL('./thread-host.js', import.meta.url), { home, options, fileSystem })
  onTestFinished(() => worker.terminate())
  // A worker's error may overtake the messages that it sent before, but its exit does not.
  let crash
  worker.on('error', (error) => (crash = error))
  const messages = (wanted) =>
    new Promise((resolve, reject) => {
      const onExit = () => crash && reject(crash)
      const onMessage = (message) => {
        if (!wanted(message)) return
        worker.off('message', onMessage).off('exit', onExit)
        resolve(message)
      }
      worker.on('message', onMessage).on('exit', onExit)
    })
  let lastId = 0
  const post = (job, args) => worker.postMessage({ id: ++lastId, job, args })
  const thread = {
    async run(job, ...args) {
      const id = lastId + 1
      const reply = messages((message) => message.id === id)
      post(job, args)
      const { value, error } = await reply
      if (error) throw Object.assign(new Error(), error)
      return value
    },
    /** For a job that never ends: resolves when it says that it has got there. */
    async reach(job, ...args) {
      const said = messages((message) => message.note === 'there' || message.error)
      post(job, args)
      const { error } = await said
      if (error) throw Object.assign(new Error(), error)
    },
    kill: () => worker.terminate(),
  }
  await messages((message) => message.note === 'open')
  return thread
}

/** Kills a thread as it holds a page's latch, which takes a restart to get back. */
export async function killOneInside(home) {
  const victim = await startThread(home)
  await victim.reach('stopInside', 'latch', 'victim')
  await victim.kill()
}

export const restartsOf = (env) => env.actorStat()[0].restarts
