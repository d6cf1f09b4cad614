import { sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { Frame } from '../../api/types/profile.js'
import { builtFile } from '../../common/package-files.js'

/** Deep enough to get through the engine's own frames. */
const CAPTURED_FRAMES = 48
const KEPT_FRAMES = 8

/** The built files, and the sources that their maps lead to. Each as a URL and as a path, since stacks have both. */
const LIBRARY_FOLDERS = ['', '../src/', '../actors/', '../workers/']
let libraryFolder: string[] | undefined
/** The built-in workloads are the stress tester's "user code". */
const WORKLOADS = /[\\/](stress[\\/]workloads[\\/]|lib[\\/]workloads\.cjs)/

export interface PlacedFrame extends Frame {
  column: number
}

function isUserFile(file: string | null | undefined): file is string {
  if (!file || file.startsWith('node:')) return false
  libraryFolder ??= LIBRARY_FOLDERS.map(builtFile).flatMap((url) => [url.href, fileURLToPath(url)])
  return !libraryFolder.some((folder) => file.startsWith(folder)) || WORKLOADS.test(file)
}

function capture(format: typeof Error.prepareStackTrace): unknown {
  // eslint-disable-next-line @typescript-eslint/unbound-method
  const { stackTraceLimit, prepareStackTrace } = Error
  const holder: { stack?: unknown } = {}
  Error.stackTraceLimit = CAPTURED_FRAMES
  Error.prepareStackTrace = format
  try {
    Error.captureStackTrace(holder, capture)
    return holder.stack
  } finally {
    Error.stackTraceLimit = stackTraceLimit
    Error.prepareStackTrace = prepareStackTrace
  }
}

function identify(_: Error, sites: NodeJS.CallSite[]): string {
  let key = ''
  for (const site of sites) {
    const file = site.getFileName()
    if (isUserFile(file)) key += `${file}:${site.getPosition()}\n`
  }
  return key
}

/** Equal for equal stacks of user code, and empty if there is none. Much cheaper than `currentFrames`. */
export const currentStackKey = (): string => capture(identify) as string

/**
 * The user's frames, innermost first. They are read from the program's own stack format, because a test runner or a
 * TypeScript loader keeps its source maps in memory and applies them only there.
 */
export function currentFrames(): PlacedFrame[] {
  const frames: PlacedFrame[] = []
  // eslint-disable-next-line @typescript-eslint/unbound-method
  for (const text of String(capture(Error.prepareStackTrace)).split('\n')) {
    const match = /^\s+at (?:async )?(?:(.*?) \((.+):(\d+):(\d+)\)|(.+):(\d+):(\d+))$/.exec(text)
    if (!match) continue
    const [place, line, column] = match[1] === undefined ? match.slice(5) : match.slice(2)
    if (!isUserFile(place)) continue
    const file = place.startsWith('file:') ? fileURLToPath(place) : place
    frames.push({ function: match[1] ?? '(anonymous)', file, line: Number(line), column: Number(column) })
  }
  // What the developer can change is their own call, even if it reached the database through another package.
  const own = frames.findIndex(({ file }) => !file.includes(`${sep}node_modules${sep}`))
  return frames.slice(Math.max(0, own)).slice(0, KEPT_FRAMES)
}
