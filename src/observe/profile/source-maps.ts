import { readFileSync } from 'node:fs'
import { SourceMap, type SourceMapPayload } from 'node:module'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { cached } from '../../common/lists.js'
import type { Frame } from '../../api/types/profile.js'
import type { PlacedFrame } from '../recorder/call-sites.js'

interface LoadedMap {
  map: SourceMap
  /** What the map's sources are relative to. */
  base: URL
}

/** Follows the source maps that files name, so that the program need not run with --enable-source-maps. */
export class SourceMaps {
  readonly #byFile = new Map<string, LoadedMap | undefined>()

  originalOf({ column, owner, isSlight, ...frame }: PlacedFrame): Frame {
    const loaded = cached(this.#byFile, frame.file, () => load(frame.file))
    const entry = loaded?.map.findEntry(frame.line - 1, column - 1)
    if (!loaded || !entry || !('originalSource' in entry) || !entry.originalSource) return frame
    const source = new URL(entry.originalSource, loaded.base)
    const file = source.protocol === 'file:' ? fileURLToPath(source) : entry.originalSource
    return { function: frame.function, file, line: entry.originalLine + 1 }
  }
}

/** A map that is missing, remote or damaged leaves the positions as they ran. */
function load(file: string): LoadedMap | undefined {
  try {
    const reference = [...readFileSync(file, 'utf8').matchAll(/^\/\/# sourceMappingURL=(\S+)/gm)].at(-1)?.[1]
    if (!reference) return undefined
    const isInline = reference.startsWith('data:')
    const location = isInline ? pathToFileURL(file) : new URL(reference, pathToFileURL(file))
    const json = isInline ? Buffer.from(reference.slice(reference.indexOf(',') + 1), 'base64') : readFileSync(location)
    const payload = JSON.parse(json.toString()) as SourceMapPayload
    const root = payload.sourceRoot ? payload.sourceRoot.replace(/\/?$/, '/') : ''
    return { map: new SourceMap(payload), base: new URL(root, location) }
  } catch {
    return undefined
  }
}
