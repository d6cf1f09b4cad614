// Lets `stress` and `explore` reach the handles that the code under test opens for itself.
import { checkEnvironmentOptions } from '../common/options/options.js'
import type { Environment, EnvironmentOptions } from './types/index.js'

export type OpenPlain = (options: EnvironmentOptions | undefined) => Promise<Environment>

/** Undefined for a directory that it leaves alone. */
export type OpenHook = (home: string, options: EnvironmentOptions, open: OpenPlain) => Promise<Environment> | undefined

export const openHooks = new Set<OpenHook>()

export function openHooked(home: string, given: EnvironmentOptions | undefined, open: OpenPlain): Promise<Environment> {
  const options = checkEnvironmentOptions(given)
  for (const hook of openHooks) {
    const opened = hook(home, options, open)
    if (opened) return opened
  }
  return open(options)
}
