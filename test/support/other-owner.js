// Runs a file's tests through a second process. Once `otherOwner.use()` has been called, every environment that the
// tests' helpers open is owned by that process, and the tests get a shared handle on it.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { afterAll } from 'vitest'
import { openOn } from '../../dist/src/api/open.js'
import { errorFromData } from '../../dist/src/common/errors.js'

const answers = new Map()
let lastId = 0
let child

function ask(call, ...args) {
  child ??= fork(fileURLToPath(new URL('owner-process.js', import.meta.url)), { execArgv: [] }).on(
    'message',
    ({ id, error }) => answers.get(id)(error),
  )
  return new Promise((resolve, reject) => {
    answers.set(++lastId, (error) => (error ? reject(errorFromData(error)) : resolve()))
    child.send({ id: lastId, call, args })
  })
}

export const otherOwner = {
  isUsed: false,

  use() {
    this.isUsed = true
    process.env.CLOWDERDB_TEST_SHARED = ''
    afterAll(async () => {
      if (!child) return
      child.disconnect()
      await once(child, 'exit')
    })
  },

  /** The owner sets the statistic back once it has asked for the restart. */
  restartSync(env) {
    env.statistics.register('restart wanted', 'set', 1)
    void ask('restart', env.home)
    while (env.statistics.get('restart wanted') === 1);
  },
}

export async function openForTest(fileSystem, home, options) {
  if (!otherOwner.isUsed || fileSystem) return openOn(fileSystem, home, options)
  await ask('open', home, options)
  const env = await openOn(undefined, home, { ...options, shared: true })
  const close = env.close.bind(env)
  let closing
  env.close = () => (closing ??= close().finally(() => ask('close', home)))
  return env
}
