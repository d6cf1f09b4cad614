import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { isMainThread } from 'node:worker_threads'

let isRegistered = false

/**
 * Lets this thread import TypeScript through the project's own tsx, if it has that. `--import tsx` is not enough, since
 * tsx then registers its hooks on the main thread only.
 */
export async function prepareTypeScript(workload: string): Promise<void> {
  const flags = [...process.execArgv, ...(process.env.NODE_OPTIONS ?? '').split(' ')]
  const flag = flags.findLast((each) => /(^|[=/\\])tsx($|[/\\])/.test(each))?.replace(/^-[\w-]+=/, '')
  const isTypeScript = /\.[cm]?tsx?$/.test(workload)
  if (isRegistered || (flag === undefined ? !isTypeScript : isMainThread)) return
  for (const from of [workload, join(process.cwd(), 'package.json'), flag ?? workload]) {
    let paths: string[]
    try {
      paths = ['tsx/esm/api', 'tsx/cjs/api'].map((name) => createRequire(from).resolve(name))
    } catch {
      // Node may strip the types itself, or have another loader. If not, the import says what is missing.
      continue
    }
    isRegistered = true
    // The CommonJS builds, which `resolve` finds, cannot register hooks for ES modules.
    for (const path of paths) {
      const api = (await import(pathToFileURL(path.replace(/\.cjs$/, '.mjs')).href)) as { register(): unknown }
      api.register()
    }
    return
  }
}
