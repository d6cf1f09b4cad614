/**
 * A hold on a directory that no file stands for, so that nothing can remove it, and that the kernel frees when its
 * thread ends. It follows the directory through a move, since it is named after the directory's inode.
 *
 * | Linux               | a socket in the abstract namespace, which each network namespace has for itself |
 * | Windows             | a named pipe                                                                    |
 * | macOS and the BSDs  | `flock` on the directory, taken by `open`                                       |
 */
import { closeSync, constants, fstatSync, openSync } from 'node:fs'
import { createServer, type Server } from 'node:net'
import { codeOf } from '../../common/errors.js'
import { identityFrom } from '../fs/identity.js'
import { tolerating } from './errors.js'
import { listen } from './listener.js'
import { PIPE_FOLDER, usesPipes } from './socket-path.js'

/** Node does not name this flag. */
const O_EXLOCK = 0x20
const LOCKS_ON_OPEN = ['darwin', 'freebsd', 'netbsd', 'openbsd'].includes(process.platform)
/**
 * Some versions of Node pad an abstract name with zeros and others do not. One that fills `sun_path` is the same in
 * all.
 */
const ABSTRACT_NAME_LENGTH = 108

export interface Guard {
  identity: string
  /** Of the directory. While it is open, no other directory gets the same identity. */
  descriptor: number
  /** Call it once. */
  release(): void
}

/** Undefined if another has it. Where the system refuses such a hold, the guard only keeps the directory's identity. */
export async function takeGuard(home: string): Promise<Guard | undefined> {
  const descriptor = tolerating(['EAGAIN'], () => openDirectory(home))
  if (descriptor === undefined) return undefined
  let server: Server | undefined
  const release = (): void => {
    server?.close()
    closeSync(descriptor)
  }
  try {
    const identity = identityFrom(fstatSync(descriptor, { bigint: true }))
    server = await holdName(identity)
    ;(await holdName(exitNameOf(identity)))?.close()
    return { identity, descriptor, release }
  } catch (error) {
    release()
    if (codeOf(error) === 'EADDRINUSE') return undefined
    throw error
  }
}

const exitNameOf = (identity: string): string => `exiting-${identity}`

/**
 * For the main thread, as its process exits. Node stops the other threads one by one, so the guard's may go while others
 * still write. This hold is taken before the call returns, and lasts until the whole process has ended.
 */
export function guardThroughExit(identity: string): void {
  holdName(exitNameOf(identity)).catch(() => undefined)
}

function openDirectory(home: string): number {
  const flags = constants.O_RDONLY | (usesPipes ? 0 : constants.O_DIRECTORY)
  const lock = (): number => openSync(home, flags | constants.O_NONBLOCK | O_EXLOCK)
  return (LOCKS_ON_OPEN ? tolerating(['ENOTSUP', 'EOPNOTSUPP'], lock) : undefined) ?? openSync(home, flags)
}

/** Undefined where the system has no such names. It throws EADDRINUSE if another holds it. */
export async function holdName(identity: string): Promise<Server | undefined> {
  if (!usesPipes && process.platform !== 'linux') return undefined
  const name = `clowderdb-guard-${identity}`
  // Any user can connect to it, so it serves nobody.
  const server = createServer((socket) => socket.destroy())
  try {
    await listen(server, usesPipes ? PIPE_FOLDER + name : `\0${name}`.padEnd(ABSTRACT_NAME_LENGTH, '.'))
  } catch (error) {
    if (['EADDRINUSE', 'EMFILE', 'ENFILE'].includes(codeOf(error) ?? '')) throw error
    return undefined
  }
  return server.on('error', () => undefined).unref()
}
