import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { getEnvironmentData, isMainThread, setEnvironmentData } from 'node:worker_threads'
import { ioError } from './directory.js'

/** Node runs no 'exit' handler in the workers of a process that exits, so the main thread clears up for them too. */
interface Registry {
  /** What the names of this process's directories start with. */
  prefix: string
  /** Its one word is 1 once any thread has made a directory. */
  isUsed: Int32Array
}

const NAME_PREFIX = 'clowderdb-temporary-'
const REGISTRY_KEY = 'clowderdb temporary directories'
/** The engine's threads may still be creating files. */
const REMOVAL = { recursive: true, force: true, maxRetries: 5, retryDelay: 5 }

function newRegistry(): Registry {
  const name = `${NAME_PREFIX}${process.pid}-${Math.random().toString(36).slice(2, 10)}-`
  const made = { prefix: name, isUsed: new Int32Array(new SharedArrayBuffer(4)) }
  if (!isMainThread) return made
  setEnvironmentData(REGISTRY_KEY, made)
  process.on('exit', () => Atomics.load(made.isUsed, 0) === 1 && removeAll(made.prefix))
  return made
}

const registry = (getEnvironmentData(REGISTRY_KEY) as Registry | undefined) ?? newRegistry()
/** Where this thread has made directories. A program may change TMPDIR as it goes. */
const parents = new Set<string>()

/** Only this user may enter it. If it is still there when the process exits, it is removed then. */
export function makeTemporaryDirectory(): string {
  const parent = os.tmpdir()
  parents.add(parent)
  Atomics.store(registry.isUsed, 0, 1)
  try {
    return fs.mkdtempSync(path.join(parent, registry.prefix))
  } catch (error) {
    throw ioError('create a temporary directory in', parent, error)
  }
}

/** A large file takes long to delete, so this does not block. What cannot be removed is left for the exit. */
export const removeTemporaryDirectory = (directory: string): Promise<void> =>
  fs.promises.rm(directory, REMOVAL).catch(() => undefined)

export function removeTemporaryDirectorySync(directory: string): void {
  try {
    fs.rmSync(directory, REMOVAL)
  } catch {
    // The system clears its temporary folder in the end.
  }
}

function removeAll(prefix: string): void {
  for (const parent of parents.add(os.tmpdir())) {
    try {
      const names = fs.readdirSync(parent).filter((name) => name.startsWith(prefix))
      for (const name of names) removeTemporaryDirectorySync(path.join(parent, name))
    } catch {
      // The folder itself has gone.
    }
  }
}
