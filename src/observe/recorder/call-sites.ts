import { sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { Frame } from '../../api/types/profile.js'
import { builtFile } from '../../common/package-files.js'

/** Deep enough to get through the engine's own frames. */
const CAPTURED_FRAMES = 48
const KEPT_FRAMES = 16

/** The built files, and the sources that their maps lead to. Each as a URL and as a path, since stacks have both. */
const LIBRARY_FOLDERS = ['', '../src/', '../actors/', '../workers/']
let libraryFolder: string[] | undefined
/** The built-in workloads are the stress tester's "user code". */
const WORKLOADS = /[\\/](stress[\\/]workloads[\\/]|lib[\\/]workloads\.cjs)/

/** In a stack's key, where the library has called the user's code. */
export const LIBRARY_FRAME = '\0'
const ANONYMOUS = '(anonymous)'

export interface PlacedFrame extends Frame {
  column: number
  /** The same for all frames of one function. */
  owner: string
  /** Its function has no name, or makes this call on its first line, as one that only passes a call on does. */
  isSlight: boolean
}

export interface CapturedStack {
  /** The user's frames, innermost first. */
  frames: PlacedFrame[]
  /** How many of them lie within a function that the library has called, such as a transaction's. 0 if none. */
  enclosed: number
  /** Whether the call begins a transaction. */
  begins: boolean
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
    else if (key !== '' && site.getFileName()?.startsWith('node:') === false) key += LIBRARY_FRAME
  }
  return key
}

/** A line for each frame of user code. Equal for equal stacks, and much cheaper than `currentStack`. */
export const currentStackKey = (): string => capture(identify) as string

const startsOf = (_: Error, sites: NodeJS.CallSite[]) =>
  sites
    .filter((site) => isUserFile(site.getFileName()))
    .map((site) => ({
      start: `${site.getEnclosingLineNumber()}:${site.getEnclosingColumnNumber()}`,
      isOnFirstLine: site.getEnclosingLineNumber() === site.getLineNumber(),
    }))

/**
 * The frames are read from the program's own stack format, because a test runner or a TypeScript loader keeps its
 * source maps in memory and applies them only there.
 */
export function currentStack(begins: boolean): CapturedStack {
  const frames: PlacedFrame[] = []
  let enclosed = 0
  // eslint-disable-next-line @typescript-eslint/unbound-method
  for (const text of String(capture(Error.prepareStackTrace)).split('\n')) {
    const match = /^\s+at (?:async )?(?:(.*?) \((.+):(\d+):(\d+)\)|(.+):(\d+):(\d+))$/.exec(text)
    if (!match) continue
    const [place, line, column] = match[1] === undefined ? match.slice(5) : match.slice(2)
    if (isUserFile(place)) {
      const file = place.startsWith('file:') ? fileURLToPath(place) : place
      const name = match[1] ?? ANONYMOUS
      frames.push({
        function: name,
        file,
        line: Number(line),
        column: Number(column),
        owner: `${file} ${name}`,
        isSlight: name === ANONYMOUS,
      })
    } else if (!(place as string).startsWith('node:')) {
      enclosed ||= frames.length
    }
  }
  const starts = capture(startsOf) as ReturnType<typeof startsOf>
  for (const [at, frame] of starts.length === frames.length ? frames.entries() : []) {
    frame.owner = `${frame.file} ${starts[at].start}`
    frame.isSlight ||= starts[at].isOnFirstLine
  }
  // What the developer can change is their own call, even if it reached the database through another package.
  const isOwn = ({ file }: Frame): boolean => !file.includes(`${sep}node_modules${sep}`)
  const first = Math.max(0, frames.findIndex(isOwn))
  const kept = frames.slice(first, first + KEPT_FRAMES)
  return { frames: kept, enclosed: Math.min(Math.max(0, enclosed - first), kept.length), begins }
}
