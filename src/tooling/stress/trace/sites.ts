import { isAbsolute, relative } from 'node:path'
import { cached } from '../../../common/lists.js'
import { SourceMaps } from '../../../observe/profile/source-maps.js'
import { currentStack, currentStackKey } from '../../../observe/recorder/call-sites.js'

/** A helper's line says little without that of its caller. */
const KEPT_SITES = 2

/** Finds the lines of the program that are making a call, as `file:line`. */
export class Sites {
  readonly #maps = new SourceMaps()
  readonly #byStack = new Map<string, string[]>()

  current(): string[] {
    return cached(this.#byStack, currentStackKey(), () => {
      const frames = currentStack(false).frames.filter(
        ({ file }, at) => at === 0 || !/[\\/]node_modules[\\/]/.test(file),
      )
      const sites = frames
        .map((frame) => this.#maps.originalOf(frame))
        .map(({ file, line }) => `${shortPath(file)}:${line}`)
      return [...new Set(sites)].slice(0, KEPT_SITES)
    })
  }
}

function shortPath(file: string): string {
  const path = isAbsolute(file) ? relative(process.cwd(), file) : file
  return path.startsWith('..') ? file : path
}
