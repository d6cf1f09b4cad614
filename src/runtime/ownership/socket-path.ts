import { closeSync, existsSync, openSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { basename, join } from 'node:path'
import { newToken } from './layout.js'

/** `sun_path` on macOS and the BSDs, less its terminator. libuv silently truncates a longer path. */
const MAX_SOCKET_PATH_BYTES = 103
export const PIPE_FOLDER = '\\\\.\\pipe\\'

/** The flags of a listening socket in Linux's list. */
const ACCEPTS_CONNECTIONS = '00010000'

export const usesPipes = process.platform === 'win32'

/** A way to a socket that is short enough for `bind` and `connect`, until it is closed. */
export interface Route {
  readonly path: string
  close(): void
}

export function socketAddress(folder: string, token: string): string {
  return usesPipes ? `${PIPE_FOLDER}clowderdb-${token}` : join(folder, token)
}

/**
 * A listener keeps its route open until it has closed, because libuv then unlinks the path that it bound. Should the
 * route lead elsewhere by then, as a reused descriptor does, nothing there is named after the token.
 */
export function openRoute(folder: string, token: string): Route {
  const path = socketAddress(folder, token)
  if (usesPipes || Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return { path, close: () => undefined }
  return existsSync('/proc/self/fd') ? routeByDescriptor(folder, token) : routeBySymlink(folder, token)
}

function routeByDescriptor(folder: string, token: string): Route {
  const descriptor = openSync(folder, 'r')
  return { path: `/proc/self/fd/${String(descriptor)}/${token}`, close: () => closeSync(descriptor) }
}

/** In /tmp, since the user's own temporary folder may itself be too long. */
export function routeBySymlink(folder: string, token: string): Route {
  const link = `/tmp/clowderdb-${newToken()}`
  symlinkSync(folder, link)
  return { path: join(link, token), close: () => rmSync(link, { force: true }) }
}

/** Whether a rival could find the socket. */
export function socketExists(address: string): boolean {
  // Asking for a pipe by name would connect to it.
  return usesPipes ? readdirSync(PIPE_FOLDER).includes(address.slice(PIPE_FOLDER.length)) : existsSync(address)
}

/**
 * Whether the thread of this process that claimed `address` still holds it. It needs no event loop: however a thread
 * ends, Node stops its child threads and then closes its handles, and closing a listener removes its address.
 */
export const ownerIsAlive = (address: string): boolean => socketExists(address) || isStillBound(address)

/** Linux lists each open socket under the path that it was bound to, even after that file has been removed. */
function isStillBound(address: string): boolean {
  if (process.platform !== 'linux') return false
  try {
    const listening = new RegExp(` ${ACCEPTS_CONNECTIONS} .*/${basename(address)}$`, 'm')
    return listening.test(readFileSync('/proc/self/net/unix', 'latin1')) || existsSync(address)
  } catch {
    return false
  }
}
