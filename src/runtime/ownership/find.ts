import { readdirSync } from 'node:fs'
import type { Socket } from 'node:net'
import { join, resolve } from 'node:path'
import { dialPatiently, isListening } from './dial.js'
import { ownershipError, tolerating } from './errors.js'
import { electedFolder, ownershipFolder } from './layout.js'
import { readRecord, type Owner } from './record.js'

/** One name or none, unless a file manager has left something of its own there. */
export function electedNames(folder: string): string[] {
  return tolerating(['ENOENT', 'ENOTDIR'], () => readdirSync(electedFolder(folder))) ?? []
}

/** Undefined if the elected `token` has died or let go. */
export async function liveOwner(folder: string, token: string): Promise<Owner | undefined> {
  if (!(await isListening(folder, token))) return undefined
  return tolerating(['ENOENT'], () => readRecord(join(electedFolder(folder), token)))
}

async function askElected<T>(
  home: string,
  ask: (folder: string, token: string) => Promise<T | undefined>,
): Promise<T | undefined> {
  const folder = ownershipFolder(resolve(home))
  try {
    for (const token of electedNames(folder)) {
      const answer = await ask(folder, token)
      if (answer !== undefined) return answer
    }
    return undefined
  } catch (error) {
    throw ownershipError(home, error)
  }
}

/** Who owns `home`, if anybody does. It changes nothing there. */
export function findOwner(home: string): Promise<Owner | undefined> {
  return askElected(home, liveOwner)
}

/**
 * A connection to the owner of `home`, or undefined if it has none. The owner may be stopped, so a caller that expects
 * an answer sets its own deadline. An error on the socket only closes it.
 */
export function connectToOwner(home: string): Promise<Socket | undefined> {
  return askElected(home, (folder, token) => dialPatiently(home, folder, token))
}
