import { accessSync, chmodSync, constants, mkdirSync, readdirSync, realpathSync } from 'node:fs'
import { renameSync, rmdirSync, rmSync, statSync } from 'node:fs'
import type { Server } from 'node:net'
import { join } from 'node:path'
import { codeOf } from '../../common/errors.js'
import { isListening } from './dial.js'
import { ownershipError, tolerating } from './errors.js'
import { electedNames, liveOwner } from './find.js'
import { liveStandby } from './standbys.js'
import {
  ballotFolder,
  electedFolder,
  FOLDER_MODE,
  standbyRecord,
  newToken,
  ownershipFolder,
  tokenOf,
} from './layout.js'
import { Listener } from './listener.js'
import { writeRecord, type Owner } from './record.js'
import { ownerIsAlive, socketAddress, usesPipes } from './socket-path.js'

/** The hold on a directory. It lasts until it is released or the thread that took it ends. */
export interface Claim {
  claimed: true
  /**
   * Connections wait for its first 'connection' handler. Some close without a word, having only come to see whether
   * the owner lives. An error on a connection only closes it.
   */
  server: Server
  /** The socket's full path, for `ownerIsAlive`. It may be too long to connect to: use `connectToOwner`. */
  address: string
  /** Frees the directory and ends every connection. Calling it again does nothing. */
  release(): Promise<void>
}

/** An attempt is only repeated when a rival has come or gone in the middle of it. */
const MAX_ATTEMPTS = 200

/** How systems refuse to remove or replace a folder that holds a file. */
const OCCUPIED = ['ENOTEMPTY', 'EEXIST', ...(usesPipes ? ['EPERM'] : [])]

/** Takes the existing directory `home`, or says who has it. `layout.ts` argues why only one claimant can win. */
export async function claimDirectory(home: string, isStandby = false): Promise<Claim | Owner> {
  try {
    const folder = ownershipFolder(realpathSync.native(home))
    for (let attempt = 1; ; attempt++) {
      try {
        const outcome = (await ownerOrVacate(folder)) ?? (await stand(folder, isStandby))
        if (outcome !== undefined) return outcome
      } catch (error) {
        if (attempt >= MAX_ATTEMPTS || !mayBeRivalsDoing(folder, error)) throw error
      }
      if (attempt >= MAX_ATTEMPTS) throw new Error(`no owner in ${String(attempt)} attempts`)
    }
  } catch (error) {
    throw ownershipError(home, error)
  }
}

/** A rival that leaves removes the folder, and libuv reports binding in a missing folder as EACCES. */
function mayBeRivalsDoing(folder: string, error: unknown): boolean {
  if (codeOf(error) === 'ENOENT') return true
  if (codeOf(error) !== 'EACCES') return false
  accessSync(join(folder, '..'), constants.W_OK)
  tolerating(['ENOENT'], () => accessSync(folder, constants.W_OK))
  return true
}

/** Returns the live owner, or clears a dead one away. */
async function ownerOrVacate(folder: string): Promise<Owner | undefined> {
  for (const token of electedNames(folder)) {
    const owner = await liveOwner(folder, token)
    if (owner !== undefined) return owner
    remove(join(electedFolder(folder), token))
  }
  // Windows renames over no folder at all, not even an empty one.
  removeIfEmpty(electedFolder(folder))
  return undefined
}

/** One try at being elected. Undefined if a rival was faster. */
async function stand(folder: string, isStandby: boolean): Promise<Claim | Owner | undefined> {
  makePrivateFolder(folder)
  const token = newToken()
  const address = socketAddress(folder, token)
  const listener = await Listener.open(folder, token)
  let standby: Owner | undefined
  let withdrawn = false
  const withdraw = (): void => {
    if (withdrawn) return
    withdrawn = true
    listener.close()
    tidyUp(folder, token)
  }
  try {
    // An earlier owner's sweep may have met the socket between `bind` and `listen`, and removed it as dead.
    const isElected = castBallot(folder, token) && ownerIsAlive(address)
    if (isElected && !isStandby) standby = await liveStandby(folder)
    if (isElected && !standby) {
      await sweep(folder, token)
      return { claimed: true, server: listener.server, address, release: () => Promise.resolve(withdraw()) }
    }
  } catch (error) {
    withdraw()
    throw error
  }
  withdraw()
  return standby
}

function makePrivateFolder(folder: string): void {
  tolerating(['EEXIST'], () => mkdirSync(folder, FOLDER_MODE))
  // A copy of the directory may have brought the folder along with a wider mode.
  if (!usesPipes && (statSync(folder).mode & 0o777) !== FOLDER_MODE) chmodSync(folder, FOLDER_MODE)
}

function castBallot(folder: string, token: string): boolean {
  const ballot = ballotFolder(folder, token)
  mkdirSync(ballot)
  writeRecord(join(ballot, token))
  const elected = tolerating(OCCUPIED, () => {
    renameSync(ballot, electedFolder(folder))
    return true
  })
  return elected ?? false
}

/** Removes what dead claimants left. Only the owner sweeps, so nobody is elected while it goes on. */
async function sweep(folder: string, ownToken: string): Promise<void> {
  for (const token of new Set(readdirSync(folder).map(tokenOf))) {
    if (token === undefined || token === ownToken || (await isListening(folder, token))) continue
    remove(join(folder, token))
    remove(ballotFolder(folder, token))
    remove(standbyRecord(folder, token))
  }
}

function tidyUp(folder: string, token: string): void {
  try {
    remove(ballotFolder(folder, token))
    remove(join(electedFolder(folder), token))
    removeIfEmpty(electedFolder(folder))
    removeIfEmpty(folder)
  } catch {
    // Closing the socket has freed the directory. What a failing disk keeps here, the next claimant removes.
  }
}

function remove(path: string): void {
  tolerating(OCCUPIED, () => rmSync(path, { recursive: true, force: true }))
}

function removeIfEmpty(folder: string): void {
  tolerating(['ENOENT', 'ENOTDIR', ...OCCUPIED], () => rmdirSync(folder))
}
