/**
 * What says who owns an environment directory. All of it is in one folder that only its user may enter:
 *
 *     .owner/<token>                  a claimant's listening socket; on Windows a named pipe stands in for it
 *     .owner/<token>.ballot/<token>   the claimant's record, which says what process it is
 *     .owner/elected/<token>          the same record, once the claimant has renamed its ballot
 *     .owner/<token>.heir             the record of a thread of the owner's process that stands by to succeed it
 *
 * 1. The owner is the claimant whose record is in `elected`, for as long as its socket listens.
 * 2. A folder cannot be renamed over one that holds a file, so `elected` holds at most one record.
 * 3. A socket listens before its record is written, and a token is used once. So an elected token that refuses a
 *    connection is dead for good, and however late somebody removes its files, they are never a successor's.
 * 4. A standby may go on writing after the owner has died. So whoever is elected while one listens, and is not a standby
 *    itself, withdraws.
 * 5. Files can be removed, and on macOS a socket with a full queue refuses connections. So a claimant first takes the
 *    directory's guard (`guard.ts`), which no file stands for. The folder alone decides only between rivals that share
 *    no guard: containers with networks of their own, and release 0.1.0.
 * 6. An owner puts back what is removed from the folder. If it finds a rival elected there, it gives up.
 * 7. On a disk with no room for the folder, `.owner` is a link to a folder on another disk.
 */
import { join } from 'node:path'

const FOLDER_NAME = '.owner'
const BALLOT_SUFFIX = '.ballot'
const STANDBY_SUFFIX = '.heir'
const TOKEN_PART_LENGTH = 8

const TOKEN_LENGTH = 2 * TOKEN_PART_LENGTH
export const FOLDER_MODE = 0o700

export const ownershipFolder = (home: string): string => join(home, FOLDER_NAME)
export const electedFolder = (folder: string): string => join(folder, 'elected')
export const ballotFolder = (folder: string, token: string): string => join(folder, token + BALLOT_SUFFIX)
export const standbyRecord = (folder: string, token: string): string => join(folder, token + STANDBY_SUFFIX)
export const isStandbyRecord = (name: string): boolean => name.endsWith(STANDBY_SUFFIX)

/** The token that a socket, ballot or record is named after. Undefined for any other name. */
export function tokenOf(name: string): string | undefined {
  const suffix = [BALLOT_SUFFIX, STANDBY_SUFFIX].find((suffix) => name.endsWith(suffix))
  const token = suffix ? name.slice(0, -suffix.length) : name
  return token.length === TOKEN_LENGTH && /^[0-9a-z]+$/.test(token) ? token : undefined
}

/** A token must be unique but need not be secret, which saves each start the loading of `node:crypto`. */
export function newToken(): string {
  // eslint-disable-next-line no-restricted-properties -- only this clock is shared with other processes
  return tokenFrom(process.hrtime.bigint(), Math.floor(Math.random() * Number.MAX_SAFE_INTEGER))
}

export function tokenFrom(...parts: [number | bigint, number]): string {
  return parts.map((part) => part.toString(36).padStart(TOKEN_PART_LENGTH, '0').slice(-TOKEN_PART_LENGTH)).join('')
}
