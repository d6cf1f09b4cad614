import { existsSync } from 'node:fs'
import { ClowderError } from './errors.js'

/** A path in the built package, whose bundles all lie one folder deep. */
export const builtFile = (path: string): URL => new URL(`../${path}`, import.meta.url)

/** The file that one of the engine's threads starts from. A bundler takes the library along and leaves these behind. */
export function threadFile(name: string): URL {
  // In an application's bundle there may be no import.meta.url.
  const file = import.meta.url ? builtFile(`threads/${name}.cjs`) : undefined
  if (file?.protocol === 'file:' && existsSync(file)) return file
  throw new ClowderError(
    'ENOENT',
    "the files that clowderdb's threads start from are missing. If you bundle your application, mark the package " +
      "'clowderdb' as external (esbuild: --external:clowderdb) and install it beside the bundle.",
  )
}
