// This runs before the core has been loaded, so it imports nothing of it.
import { readFileSync } from 'node:fs'
import { createRequire, Module } from 'node:module'
import { Script } from 'node:vm'

type Wrapper = (module: Module, exports: unknown, require: NodeJS.Require, filename: string) => void

/**
 * Loads the core bundle as `require` would, and returns V8's compiled form of it. Parsing is most of a thread's start,
 * and a thread that is given that form skips it. Nothing is kept on disk, so nothing can be stale.
 */
export function loadCore(cachedData?: Uint8Array): Uint8Array | undefined {
  if (process.versions.bun ?? process.versions.deno) return undefined
  const filename = createRequire(import.meta.url).resolve('./core.cjs')
  const require = createRequire(filename)
  const source = `(function (module, exports, require, __filename) {${readFileSync(filename, 'utf8')}\n})`
  const script = new Script(source, { filename, cachedData })
  const module = (require.cache[filename] = new Module(filename))
  module.filename = filename
  ;(script.runInThisContext() as Wrapper)(module, module.exports, require, filename)
  module.loaded = true
  return cachedData ?? script.createCachedData()
}
