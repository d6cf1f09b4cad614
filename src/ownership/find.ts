import { readdirSync } from 'node:fs'
import { connect, type Socket } from 'node:net'
import { join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { ClowderError, codeOf } from '../base/errors.js'
import { ownershipError, tolerating } from './errors.js'
import { electedFolder, ownershipFolder } from './layout.js'
import { readRecord, type Owner } from './record.js'
import { openRoute } from './socket-path.js'

const BUSY_RETRY_MS = 20
const BUSY_LIMIT_MS = 2000

/** 'busy' is a socket that listened but took no connection: its queue is full, or it was just closing. */
async function dial(folder: string, token: string): Promise<Socket | 'busy' | 'dead'> {
  const route = tolerating(['ENOENT'], () => openRoute(folder, token))
  if (route === undefined) return 'dead'
  try {
    return await new Promise<Socket>((connected, failed) => {
      const socket: Socket = connect(route.path, () => connected(socket)).on('error', failed)
    })
  } catch (error) {
    const code = codeOf(error)
    if (code === 'ECONNREFUSED' || code === 'ENOENT' || code === 'ENOTSOCK') return 'dead'
    if (code === 'EAGAIN' || code === 'ECONNRESET') return 'busy'
    throw error
  } finally {
    route.close()
  }
}

/** The kernel answers, so a claimant that is stopped or blocked counts as listening, and at once. */
export async function isListening(folder: string, token: string): Promise<boolean> {
  const answer = await dial(folder, token)
  if (typeof answer !== 'string') answer.destroy()
  return answer !== 'dead'
}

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
  return askElected(home, async (folder, token) => {
    for (let waitedMs = 0; waitedMs < BUSY_LIMIT_MS; waitedMs += BUSY_RETRY_MS) {
      const answer = await dial(folder, token)
      if (answer !== 'busy') return answer === 'dead' ? undefined : answer
      await sleep(BUSY_RETRY_MS)
    }
    throw new ClowderError(
      'DB_IN_USE',
      `the process that has "${home}" open accepts no connections. If it is stopped, let it continue.`,
    )
  })
}
