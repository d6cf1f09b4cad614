// Another process, which runs the functions that its parent sends. See processes.js.
import { open } from 'clowderdb'
import { engineClientOf } from '../../dist/src/api/internals.js'
import { openOn } from '../../dist/src/api/open.js'
import { heldSyncs } from '../support/held-syncs.js'
import { until } from '../support/waiting.js'

const state = { open, openOn, engineClientOf, heldSyncs, until }

process.on('message', async ({ id, source, args }) => {
  try {
    process.send({ id, result: await (0, eval)(`(${source})`)(state, ...args) })
  } catch ({ code, message }) {
    process.send({ id, error: { code, message } })
  }
})
process.on('disconnect', () => process.exit())
