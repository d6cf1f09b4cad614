// Finds each store, and says how to start a job on it.
import { existsSync, readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { OURS } from './catalog.js'
import { buildDriver } from './stores/berkeley-db.js'

const here = (path) => fileURLToPath(new URL(path, import.meta.url))

function nodeStore(store) {
  const manifest = here(store === OURS ? '../../package.json' : `node_modules/${store}/package.json`)
  if (!existsSync(manifest)) throw new Error('install it with `npm ci --prefix test/bench`')
  return {
    version: JSON.parse(readFileSync(manifest, 'utf8')).version,
    command: (job, nodeArgs) => [process.execPath, ...nodeArgs, here('job.js'), JSON.stringify(job)],
  }
}

/** Gives `{ version, command(job, nodeArgs) }`, or `{ missing }` with the reason. No job has more than `records`. */
export function findLauncher(store, folder, settings, records) {
  try {
    return store === 'berkeley-db' ? buildDriver(folder, settings, records) : nodeStore(store)
  } catch (error) {
    return { missing: error.message }
  }
}
