import fs from 'node:fs'
import { engineClientOf } from '../../dist/src/api/internals.js'
import { repeatable } from '../../dist/src/runtime/memory/wait.js'

export const engineOf = (env) => engineClientOf(env).engine

export function requireFeature(env, feature) {
  const { driver, features } = engineOf(env)
  return driver.run(repeatable(() => features.require(feature)))
}

/** What the control file says, read without the engine's help. */
export function formatOf(home) {
  const content = fs.readFileSync(`${home}/control`)
  return { version: content.readUInt32LE(4), features: JSON.parse(content.toString('utf8', 12)).features }
}
