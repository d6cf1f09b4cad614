import { accessSync, constants, realpathSync } from 'node:fs'
import { join } from 'node:path'
import { codeOf } from '../../common/errors.js'
import { nowMs, sleep } from '../clock.js'
import { ownershipError, tolerating } from './errors.js'
import { electedNames, findOwner } from './find.js'
import { castBallot, makePrivateFolder, moveFolderElsewhere, ownerOrVacate, sweep, tidyUp } from './folder.js'
import { takeGuard, type Guard } from './guard.js'
import { Claim } from './held-claim.js'
import { electedFolder, newToken, ownershipFolder, tokenOf } from './layout.js'
import { Listener } from './listener.js'
import { readRecord, type Owner } from './record.js'
import { socketAddress, socketExists } from './socket-path.js'
import { liveStandby } from './standbys.js'
import { Polls } from '../memory/pacing.js'

/** An attempt is only repeated when a rival has come or gone in the middle of it. */
const MAX_ATTEMPTS = 200
/** How long the holder of the guard has to show who it is. It may be standing for election, or restoring its files. */
const SHOW_WITHIN_MS = 4 * Polls.DirectoryMs

/** Takes the existing directory, or says who has it. `layout.ts` argues why only one claimant can win. */
export async function claimDirectory(givenHome: string, isStandby = false): Promise<Claim | Owner> {
  try {
    const home = realpathSync.native(givenHome)
    for (const untilMs = nowMs() + SHOW_WITHIN_MS; ; await sleep(Polls.RivalMs)) {
      const isLastTry = nowMs() > untilMs
      const guard = await takeGuard(home)
      if (guard) return await claimUnder(guard, home, isStandby)
      const owner = await findOwner(home)
      if (owner || isLastTry) return owner ?? silentOwner(ownershipFolder(home))
    }
  } catch (error) {
    throw ownershipError(givenHome, error)
  }
}

/** The holder of the guard is paused, and its socket is gone or refuses connections. */
function silentOwner(folder: string): Owner {
  try {
    return readRecord(join(electedFolder(folder), electedNames(folder).find(tokenOf)!))
  } catch {
    return { claimed: false, pid: 0, sameProcess: false }
  }
}

/** The guard passes to the claim, or else is released. */
async function claimUnder(guard: Guard, home: string, isStandby: boolean): Promise<Claim | Owner> {
  const folder = ownershipFolder(home)
  let outcome: Claim | Owner | undefined
  try {
    for (let attempt = 1, hasMoved = false; !outcome; attempt++) {
      if (attempt > MAX_ATTEMPTS) throw new Error(`no owner in ${String(MAX_ATTEMPTS)} attempts`)
      try {
        outcome = (await ownerOrVacate(folder)) ?? (await stand(guard, home, isStandby))
      } catch (error) {
        const isFull = codeOf(error) === 'ENOSPC' || codeOf(error) === 'EDQUOT'
        if (isFull && !hasMoved && (await moveFolderElsewhere(folder))) hasMoved = true
        else if (attempt === MAX_ATTEMPTS || !mayBeRivalsDoing(folder, error)) throw error
      }
    }
    return outcome
  } finally {
    if (!outcome?.claimed) guard.release()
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

/** One try at being elected. Undefined if a rival was faster. */
async function stand(guard: Guard, home: string, isStandby: boolean): Promise<Claim | Owner | undefined> {
  const folder = ownershipFolder(home)
  makePrivateFolder(folder)
  const token = newToken()
  const listener = await Listener.open(folder, token)
  let claim: Claim | undefined
  try {
    // An earlier owner's sweep may have met the socket between `bind` and `listen`, and removed it as dead.
    if (!castBallot(folder, token) || !socketExists(socketAddress(folder, token))) return undefined
    const standby = isStandby ? undefined : await liveStandby(folder)
    if (standby) return standby
    await sweep(folder, token)
    return (claim = new Claim(home, token, listener, guard))
  } finally {
    if (!claim) {
      listener.close()
      tidyUp(folder, token)
    }
  }
}
