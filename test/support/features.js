import fs from 'node:fs'
import { engineClientOf } from '../../dist/src/api/internals.js'
import { repeatable } from '../../dist/src/runtime/memory/wait.js'
import { scratchDirectory } from './environments.js'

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

/** A copy of a folder of test/faults/fixtures. */
export function copyOfFixture(name) {
  const home = scratchDirectory()
  fs.cpSync(new URL(`../faults/fixtures/${name}`, import.meta.url), home, { recursive: true })
  return home
}
