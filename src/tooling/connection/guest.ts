import { EnvironmentHandle } from '../../api/environment.js'
import { LocalBackend } from '../../api/local/backend.js'
import { Session } from '../../api/session.js'
import type { Environment } from '../../api/types/index.js'

/**
 * Joins the environment that this process has open, without keeping it open. It reads no DB_CONFIG, which may have
 * been edited since. Undefined if the environment is closing.
 */
export async function joinAsGuest(home: string): Promise<Environment | undefined> {
  const session = await Session.join(home, true)
  if (!session) return undefined
  const { timeouts } = session.engine.settings
  return new EnvironmentHandle(new LocalBackend(session, timeouts, () => session.leave()), home)
}
