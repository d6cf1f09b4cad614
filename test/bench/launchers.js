// Finds each store, and says how to start a job on it.
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { BASELINE, OTHER_BUILD, OURS } from './catalog.js'
import { buildDriver } from './stores/berkeley-db.js'

const here = (path) => fileURLToPath(new URL(path, import.meta.url))

const PACKAGES = { 'rocksdb-js': '@harperfast/rocksdb-js' }
const OLDEST_NODE = { 'rocksdb-js': 22, 'better-sqlite3': 22 }

function nodeStore(folder, remedy, fields) {
  const manifest = join(folder, 'package.json')
  if (!existsSync(manifest)) throw new Error(remedy)
  return {
    version: JSON.parse(readFileSync(manifest, 'utf8')).version,
    command: (job, nodeArgs) => [process.execPath, ...nodeArgs, here('job.js'), JSON.stringify({ ...job, ...fields })],
  }
}

function launcherOf(store, folder, settings, records) {
  if (store === 'berkeley-db') return buildDriver(folder, settings, records)
  if ([OURS, BASELINE, OTHER_BUILD].includes(store)) {
    const build = store === OTHER_BUILD ? settings.otherBuild : here('../..')
    return nodeStore(build, `${build} holds no package`, { store: OURS, build })
  }
  if (parseInt(process.versions.node, 10) < OLDEST_NODE[store])
    throw new Error(`it needs Node ${OLDEST_NODE[store]} or later`)
  return nodeStore(here(`node_modules/${PACKAGES[store] ?? store}`), 'install it with `npm ci --prefix test/bench`')
}

/** Gives `{ version, command(job, nodeArgs) }`, or `{ missing }` with the reason. No job has more than `records`. */
export function findLauncher(store, folder, settings, records) {
  try {
    return launcherOf(store, folder, settings, records)
  } catch (error) {
    return { missing: error.message }
  }
}
