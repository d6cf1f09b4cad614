import fs from 'node:fs'
import { EnvironmentHandle } from '../../dist/src/api/environment.js'

export const engineOf = (env) => EnvironmentHandle.contextOf(env).engine

export function requireFeature(env, feature) {
  const { driver, features } = engineOf(env)
  return driver.runAnew(() => features.require(feature))
}

/** What the control file says, read without the engine's help. */
export function formatOf(home) {
  const content = fs.readFileSync(`${home}/control`)
  return { version: content.readUInt32LE(4), features: JSON.parse(content.toString('utf8', 12)).features }
}
