import path from 'node:path'
import { ClowderError, codeOf } from '../../common/errors.js'
import { nowMs, sleep } from '../../runtime/clock.js'
import { dialOwner } from '../../remote/greeting.js'
import { findOwner } from '../../runtime/ownership/index.js'
import type { EnvironmentOptions } from '../../api/types/index.js'
import type { Connection } from './connection.js'
import { RemoteConnection } from './remote-connection.js'
import { Polls } from '../../runtime/memory/pacing.js'

const ANSWER_TIMEOUT_MS = 20_000

export interface ConnectOptions {
  /** For an environment that nobody has open. Unless these say so, it is not created and no log file is removed. */
  open?: EnvironmentOptions
  /** An environment that nobody has open is ENOENT. */
  liveOnly?: boolean
  /** How long the owner has to answer. */
  timeoutMs?: number
}

/** Reaches the environment through its owner, or else opens it. An owner that is coming or going is waited for. */
export async function connect(home: string, options: ConnectOptions = {}): Promise<Connection> {
  const { timeoutMs = ANSWER_TIMEOUT_MS } = options
  for (const deadlineMs = nowMs() + timeoutMs; ; await sleep(Polls.ToolMs)) {
    const owner = await findOwner(home)
    const connection = await (owner ? connectRemotely(home, owner.pid, timeoutMs) : openLocally(home, options))
    if (connection) return connection
    if (nowMs() > deadlineMs) {
      throw new ClowderError('DB_IN_USE', `${path.resolve(home)} is still being opened or closed. Try again later.`)
    }
  }
}

async function connectRemotely(home: string, pid: number, timeoutMs: number): Promise<Connection | undefined> {
  const dialled = await dialOwner(home, { role: 'command', pid, timeoutMs })
  return dialled && new RemoteConnection(dialled)
}

async function openLocally(home: string, options: ConnectOptions): Promise<Connection | undefined> {
  if (options.liveOnly) throw new ClowderError('ENOENT', `no process has an environment open in ${path.resolve(home)}`)
  const [{ openOn }, { LocalConnection }] = await Promise.all([
    import('../../api/open.js'),
    import('./local-connection.js'),
  ])
  const asked = { create: false, logAutoRemove: false, ...options.open }
  try {
    return new LocalConnection(await openOn(undefined, home, asked, { isOpenedByTool: true }))
  } catch (error) {
    if (codeOf(error) === 'DB_IN_USE') return undefined
    throw error
  }
}
