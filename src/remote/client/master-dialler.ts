import type { Duplex } from 'node:stream'
import { ThreadMembership } from '../../api/thread-membership.js'
import { ClowderError } from '../../common/errors.js'
import { Role } from '../../regions/txn/group-layout.js'
import { dialListener } from '../../runtime/ownership/index.js'
import { dialOwner } from '../greeting.js'
import type { Connection, Dialler } from './link-thread.js'

/** Connects to the replication group's master, through this site's replication actor unless this site is that. */
export class MasterDialler implements Dialler {
  readonly givesUp = true
  private readonly home: string
  private membership: ThreadMembership | undefined = undefined

  constructor(home: string) {
    this.home = home
  }

  async dial(): Promise<Connection | undefined> {
    const membership = (this.membership ??= await ThreadMembership.join(this.home, true))
    if (!membership) throw new ClowderError('DB_RUNRECOVERY', `the environment in ${this.home} has stopped`)
    if (membership.hasFailed) throw membership.engine.thread.failure()
    if (membership.engine.group.role === Role.Client) {
      const stream = await this.tunnel(membership)
      return stream && { stream, isOwnProcess: false }
    }
    const dialled = await dialOwner(this.home, { role: 'site' })
    return dialled && { stream: dialled.socket, isOwnProcess: true, token: dialled.invitation.token }
  }

  async close(): Promise<void> {
    await this.membership?.leave()
  }

  private async tunnel(membership: ThreadMembership): Promise<Duplex | undefined> {
    const token = (await membership.replicate('forwardingAddress', [])) as string | undefined
    return token === undefined ? undefined : dialListener(this.home, token)
  }
}
