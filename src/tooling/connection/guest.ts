import { EnvironmentHandle } from '../../api/environment.js'
import { LocalBackend } from '../../api/local/backend.js'
import { ThreadMembership } from '../../api/thread-membership.js'
import type { Environment } from '../../api/types/index.js'

/**
 * Joins the environment that this process has open, without keeping it open. It reads no DB_CONFIG, which may have
 * been edited since. Undefined if the environment is closing.
 */
export async function joinAsGuest(home: string): Promise<Environment | undefined> {
  const membership = await ThreadMembership.join(home, true)
  if (!membership) return undefined
  const { timeouts } = membership.engine.settings
  return new EnvironmentHandle(new LocalBackend(membership, timeouts, () => membership.leave()), home)
}
