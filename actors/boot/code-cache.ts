// This runs before the core has been loaded, so it imports nothing of it.
import { readFileSync } from 'node:fs'
import { createRequire, Module } from 'node:module'
import { Script } from 'node:vm'

type Wrapper = (module: Module, exports: unknown, require: NodeJS.Require, filename: string) => void

/** V8's compiled form of each bundle. */
export type CodeCache = Uint8Array[]

const BUNDLES = ['./core.cjs', './actors.cjs']

/**
 * Loads the bundles that every actor needs, as `require` would. Parsing them is much of a thread's start, and a thread
 * that is given the cache skips it. Nothing is kept on disk, so nothing can be stale.
 */
export function loadBundles(cache?: CodeCache): CodeCache | undefined {
  if (process.versions.bun ?? process.versions.deno) return undefined
  const scripts = BUNDLES.map((bundle, index) => load(createRequire(import.meta.url).resolve(bundle), cache?.[index]))
  return cache ?? scripts.map((script) => script.createCachedData())
}

function load(filename: string, cachedData: Uint8Array | undefined): Script {
  const require = createRequire(filename)
  const source = `(function (module, exports, require, __filename) {${readFileSync(filename, 'utf8')}\n})`
  const script = new Script(source, { filename, cachedData })
  const module = (require.cache[filename] = new Module(filename))
  module.filename = filename
  ;(script.runInThisContext() as Wrapper)(module, module.exports, require, filename)
  module.loaded = true
  return script
}
