import type { JoinOptions } from '../../api/types/index.js'
import { Lanes } from './lanes.js'
import type { LinkTarget } from './link.js'
import { LockHistory } from './locks.js'
import { query, Session } from './session.js'

/** What the handles of one thread share of their work through another process. */
export class ThreadSession {
  readonly session: Session
  readonly lanes = new Lanes()
  readonly locks = new LockHistory()
  /** Changes whenever the server's engine may have lost the end of its log. */
  epoch = 0
  /** How the owner's site has joined its group, if it has. */
  site: JoinOptions | undefined = undefined

  constructor(target: LinkTarget) {
    const session = (this.session = new Session(target))
    session.onEvent.add((event, data) => {
      if (event === 'lost' || event === 'restarted') this.epoch++
      if (event !== 'site' || !('owner' in target)) return
      this.site = data as JoinOptions | undefined
      // Whichever process takes over, each of its clients tells it how the site had joined its group.
      if (data === undefined) session.forget('site')
      else session.keep('site', query('rejoin', data as object), true)
    })
  }

  async close(): Promise<void> {
    const { session } = this
    // Receipts that stay behind are removed later, so this is not worth waiting for another server.
    if (this.lanes.wasUsed && session.isConnected) {
      await session.ask(query('goodbye').on(session.generation)).catch(() => undefined)
    }
    await session.close()
  }
}
