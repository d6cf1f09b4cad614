import { connect, type Socket } from 'node:net'
import { ClowderError, codeOf } from '../../common/errors.js'
import { sleep } from '../clock.js'
import { tolerating } from './errors.js'
import { openRoute } from './socket-path.js'
import { Polls } from '../memory/pacing.js'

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

/** Undefined if nothing listens there. */
export async function dialPatiently(home: string, folder: string, token: string): Promise<Socket | undefined> {
  for (let waitedMs = 0; waitedMs < BUSY_LIMIT_MS; waitedMs += Polls.BusyOwnerMs) {
    const answer = await dial(folder, token)
    if (answer !== 'busy') return answer === 'dead' ? undefined : answer
    await sleep(Polls.BusyOwnerMs)
  }
  throw new ClowderError(
    'DB_IN_USE',
    `the process that has "${home}" open accepts no connections. If it is stopped, let it continue.`,
  )
}
