import { ThreadMembership } from '../../api/thread-membership.js'
import { ClowderError, codeOf } from '../../common/errors.js'
import { dialOwner } from '../greeting.js'
import type { Connection, Dialler } from './link-thread.js'

/** Connects to the replication group's master, by way of whichever process runs this site. */
export class MasterDialler implements Dialler {
  readonly givesUp = true
  private readonly home: string
  /** If so, the site ends with this process's engine. Otherwise another process may take it over. */
  private readonly isOwner: boolean
  private membership: ThreadMembership | undefined = undefined

  constructor(home: string, isOwner: boolean) {
    this.home = home
    this.isOwner = isOwner
  }

  async dial(): Promise<Connection | undefined> {
    if (this.isOwner) await this.checkEngine()
    const dialled = await dialOwner(this.home, { role: 'forwarder' }).catch((error: unknown) => {
      if (codeOf(error) !== 'DB_IN_USE' && codeOf(error) !== 'DB_RUNRECOVERY') throw error
    })
    if (!dialled) return undefined
    const { pid, token, isTunnel } = dialled.invitation
    return { stream: dialled.socket, isOwnProcess: pid === process.pid, token: isTunnel ? undefined : token }
  }

  async close(): Promise<void> {
    await this.membership?.leave()
  }

  private async checkEngine(): Promise<void> {
    const membership = (this.membership ??= await ThreadMembership.join(this.home, true))
    if (!membership) throw new ClowderError('DB_RUNRECOVERY', `the environment in ${this.home} has stopped`)
    if (membership.hasFailed) throw membership.engine.thread.failure()
  }
}
