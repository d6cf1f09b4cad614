// Changes to the folder that `layout.ts` describes.
import { chmodSync, existsSync, lstatSync, mkdirSync, mkdtempSync, readdirSync, readlinkSync } from 'node:fs'
import { renameSync, rmdirSync, rmSync, statSync, symlinkSync, unlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { isListening } from './dial.js'
import { tolerating } from './errors.js'
import { electedNames, liveOwner } from './find.js'
import { ballotFolder, electedFolder, FOLDER_MODE, standbyRecord, tokenOf } from './layout.js'
import { writeRecord, type Owner } from './record.js'
import { usesPipes } from './socket-path.js'

/** How systems refuse to remove or replace a folder that holds a file. */
const OCCUPIED = ['ENOTEMPTY', 'EEXIST', ...(usesPipes ? ['EPERM'] : [])]
const ELSEWHERE_PREFIX = 'clowderdb-owner-'
/** In memory, and so never the disk that is full. */
const MEMORY_DISK = '/dev/shm'

export function makePrivateFolder(folder: string): void {
  // What a link led to does not outlast a reboot.
  if (!existsSync(folder) && placeElsewhere(folder)) unlinkSync(folder)
  tolerating(['EEXIST'], () => mkdirSync(folder, FOLDER_MODE))
  // A copy of the directory may have brought the folder along with a wider mode.
  if (!usesPipes && (statSync(folder).mode & 0o777) !== FOLDER_MODE) chmodSync(folder, FOLDER_MODE)
}

/** For a full disk, on which a short link takes no block. False if the folder is in use. */
export async function moveFolderElsewhere(folder: string): Promise<boolean> {
  if (usesPipes) return false
  if (existsSync(folder)) await sweep(folder, '')
  removeFolderIfEmpty(folder)
  if (existsSync(folder)) return false
  const place = mkdtempSync(join(existsSync(MEMORY_DISK) ? MEMORY_DISK : tmpdir(), ELSEWHERE_PREFIX))
  try {
    symlinkSync(place, folder)
  } catch (error) {
    rmdirSync(place)
    throw error
  }
  return true
}

/** Returns the live owner, or clears a dead one away. */
export async function ownerOrVacate(folder: string): Promise<Owner | undefined> {
  for (const token of electedNames(folder)) {
    const owner = await liveOwner(folder, token)
    if (owner !== undefined) return owner
    remove(join(electedFolder(folder), token))
  }
  // Windows renames over no folder at all, not even an empty one.
  removeIfEmpty(electedFolder(folder))
  return undefined
}

/** Whether the token is now elected. */
export function castBallot(folder: string, token: string): boolean {
  const ballot = ballotFolder(folder, token)
  mkdirSync(ballot)
  try {
    writeRecord(join(ballot, token))
    return (
      tolerating(OCCUPIED, () => {
        renameSync(ballot, electedFolder(folder))
        return true
      }) ?? false
    )
  } finally {
    remove(ballot)
  }
}

/** Removes what dead claimants left. Only the owner sweeps, so nobody is elected while it goes on. */
export async function sweep(folder: string, ownToken: string): Promise<void> {
  for (const token of new Set(readdirSync(folder).map(tokenOf))) {
    if (token === undefined || token === ownToken || (await isListening(folder, token))) continue
    remove(join(folder, token))
    remove(ballotFolder(folder, token))
    remove(standbyRecord(folder, token))
  }
}

export function tidyUp(folder: string, token: string): void {
  try {
    if (!usesPipes) remove(join(folder, token))
    remove(join(electedFolder(folder), token))
    removeFolderIfEmpty(folder)
  } catch {
    // Closing the socket has freed the directory. What a failing disk keeps here, the next claimant removes.
  }
}

function removeFolderIfEmpty(folder: string): void {
  removeIfEmpty(electedFolder(folder))
  const place = placeElsewhere(folder)
  removeIfEmpty(place ?? folder)
  if (place && !existsSync(place)) unlinkSync(folder)
}

/** Where the folder is, if `moveFolderElsewhere` has made it a link. */
function placeElsewhere(folder: string): string | undefined {
  if (!lstatSync(folder, { throwIfNoEntry: false })?.isSymbolicLink()) return undefined
  const place = readlinkSync(folder)
  return basename(place).startsWith(ELSEWHERE_PREFIX) ? place : undefined
}

function remove(path: string): void {
  tolerating(OCCUPIED, () => rmSync(path, { recursive: true, force: true }))
}

function removeIfEmpty(folder: string): void {
  tolerating(['ENOENT', 'ENOTDIR', ...OCCUPIED], () => rmdirSync(folder))
}
