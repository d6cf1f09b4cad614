import { existsSync } from 'node:fs'
import fs from 'node:fs/promises'
import os from 'node:os'
import path from 'node:path'
import { invalid } from '../../common/errors.js'
import { CONTROL_FILE } from '../../engine/control-file.js'
import { filesWithPrefix } from '../../engine/site-files.js'
import { Directory, ioError } from '../../runtime/fs/directory.js'
import { nodeFileSystem } from '../../runtime/fs/node-file-system.js'
import { abortable } from '../operations/job.js'
import type { Terminal } from './terminal.js'

const isStandardStream = (file: string | undefined): file is undefined | '-' => file === undefined || file === '-'

const failing = (action: string, file: string) => (error: unknown) => Promise.reject(ioError(action, file, error))

export interface Input {
  source: string
  input: AsyncIterator<Buffer>
  /** Its end may depend on another process. */
  isPipe: boolean
}

/** Runs `work` on a file, or on standard input. A file that cannot be read fails before `work` starts. */
export async function withInput(
  file: string | undefined,
  terminal: Terminal,
  work: (input: Input) => Promise<void>,
): Promise<void> {
  if (isStandardStream(file)) return work(inputOf('standard input', terminal.surroundings.stdin, true))
  const handle = await fs.open(file).catch(failing('read', file))
  try {
    const stats = await handle.stat()
    if (stats.isDirectory()) throw invalid(`${file} is a directory, not a file`)
    await work(inputOf(file, handle.createReadStream({ autoClose: false }), !stats.isFile()))
  } finally {
    await handle.close()
  }
}

/** Reads the input to its end into a temporary file, and runs `work` on that. */
export async function withSavedInput(
  { source, input }: Input,
  terminal: Terminal,
  work: (input: Input) => Promise<void>,
): Promise<void> {
  const failed = failing('save the input in', os.tmpdir())
  const folder = await fs.mkdtemp(path.join(os.tmpdir(), 'clowder-')).catch(failed)
  const file = path.join(folder, 'input')
  try {
    for (let piece; !(piece = await abortable(input.next(), terminal.surroundings.signal)).done;) {
      await fs.appendFile(file, piece.value).catch(failed)
    }
    await fs.appendFile(file, '').catch(failed)
    await withInput(file, terminal, (saved) => work({ ...saved, source }))
  } finally {
    await fs.rm(folder, { recursive: true, force: true })
  }
}

export function inputOf(source: string, stream: AsyncIterable<Buffer>, isPipe: boolean): Input {
  const pieces = stream[Symbol.asyncIterator]()
  return { source, isPipe, input: { next: () => pieces.next().catch(failing('read', source)) } }
}

/** Runs `work` with a file, or standard output, to write to. A regular file is replaced only by a whole output. */
export async function withOutput<T>(
  file: string | undefined,
  terminal: Terminal,
  work: (output: (bytes: Buffer) => Promise<void>) => Promise<T>,
): Promise<T> {
  if (isStandardStream(file)) return work(terminal.write)
  const existing = await fs.stat(file).catch(() => undefined)
  if (existing?.isDirectory()) throw invalid(`${file} is a directory, not a file`)
  const isDevice = existing?.isFile() === false
  const final = existing?.isFile() ? await fs.realpath(file) : file
  if (isEnvironmentFile(final)) throw invalid(`${file} belongs to an environment. Name another file for the output.`)
  const draft = isDevice ? file : path.join(path.dirname(final), `.${path.basename(final)}.${process.pid}.partial`)
  const handle = await fs.open(draft, 'w', existing?.mode).catch(failing('write', file))
  try {
    const result = await work((bytes) => handle.writeFile(bytes).catch(failing('write', file)))
    if (!isDevice) await replace(handle, draft, final).catch(failing('write', file))
    return result
  } finally {
    await handle.close()
    if (!isDevice) await fs.rm(draft, { force: true })
  }
}

function isEnvironmentFile(file: string): boolean {
  const directory = new Directory(path.dirname(file), nodeFileSystem)
  return existsSync(directory.pathOf(CONTROL_FILE)) && filesWithPrefix(directory, '').includes(path.basename(file))
}

async function replace(handle: fs.FileHandle, draft: string, file: string): Promise<void> {
  await handle.sync()
  await handle.close()
  await fs.rename(draft, file)
}
