// The second process of other-owner.js.
import { open } from '../../dist/index.js'
import { engineClientOf } from '../../dist/src/api/internals.js'
import { errorToData } from '../../dist/src/common/errors.js'

const handles = []

const CALLS = {
  open: async (home, options) => handles.push(await open(home, options)),
  close: (home) =>
    handles
      .splice(
        handles.findIndex((env) => env.home === home),
        1,
      )[0]
      .close(),
  restart(home) {
    const env = handles.find((env) => env.home === home)
    // A thread learns the epoch from its first step.
    env.txnStat()
    engineClientOf(env).engine.thread.requestRestart()
    env.statistics.register('restart wanted', 'set', 0)
  },
}

process.on('message', async ({ id, call, args }) => {
  try {
    await CALLS[call](...args)
    process.send({ id })
  } catch (error) {
    process.send({ id, error: errorToData(error) })
  }
})
process.on('disconnect', () => process.exit())
