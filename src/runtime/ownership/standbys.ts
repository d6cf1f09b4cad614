import { existsSync, readdirSync, rmdirSync, rmSync } from 'node:fs'
import type { Server, Socket } from 'node:net'
import { identityOf } from '../fs/identity.js'
import { dialPatiently, isListening } from './dial.js'
import { ownershipError, tolerating } from './errors.js'
import { standbyRecord, isStandbyRecord, ownershipFolder, tokenOf } from './layout.js'
import { Listener } from './listener.js'
import { readRecord, writeRecord, type Owner } from './record.js'
import { socketAddress, usesPipes } from './socket-path.js'
import { watch } from './watch.js'

/** A thread's right to succeed the owner. While it lasts, no other process can claim the directory. */
export interface StandbyHold {
  server: Server
  release(): void
}

/**
 * It is valid only if the owner is seen alive afterwards. Until then, another process may have claimed the directory.
 */
export async function becomeStandby(home: string, token: string): Promise<StandbyHold> {
  const folder = ownershipFolder(home)
  const identity = identityOf(home)
  let listener: Listener | undefined
  let stopWatching: (() => void) | undefined
  // The owner makes the folder again if it has been removed. Until then this fails, and is tried again.
  const restore = async (): Promise<void> => {
    if (identityOf(home) !== identity) return
    if (!existsSync(standbyRecord(folder, token))) writeRecord(standbyRecord(folder, token))
    if (!usesPipes && !existsSync(socketAddress(folder, token))) await listener?.rebind(folder, token)
  }
  const release = (): void => {
    stopWatching?.()
    listener?.close()
    listener = undefined
    try {
      if (identityOf(home) !== identity) return
      rmSync(standbyRecord(folder, token), { force: true })
      rmdirSync(folder)
    } catch {
      // Others still use the folder. A record whose standby does not listen means nothing, and the next owner removes
      // it.
    }
  }
  try {
    listener = await Listener.open(folder, token)
    writeRecord(standbyRecord(folder, token))
    stopWatching = watch(restore)
    return { server: listener.server, release }
  } catch (error) {
    release()
    throw ownershipError(home, error)
  }
}

/** Undefined if that standby has died, has let go, or never was. */
export const dialStandby = (home: string, token: string): Promise<Socket | undefined> =>
  dialPatiently(home, ownershipFolder(home), token)

export async function liveStandby(folder: string): Promise<Owner | undefined> {
  const names = tolerating(['ENOENT', 'ENOTDIR'], () => readdirSync(folder)) ?? []
  for (const token of names.filter(isStandbyRecord).map(tokenOf)) {
    if (token === undefined || !(await isListening(folder, token))) continue
    try {
      return readRecord(standbyRecord(folder, token))
    } catch {
      // It is just being written or removed, so its standby does not count yet, or any more.
    }
  }
  return undefined
}
