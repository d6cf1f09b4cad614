import type { Socket } from 'node:net'
import type { MessagePort } from 'node:worker_threads'
import { ThreadMembership } from '../../api/thread-membership.js'
import { errorToData, type ErrorData } from '../../common/errors.js'
import { cached } from '../../common/lists.js'
import { Serial } from '../../common/serial.js'
import { SideListener } from '../../runtime/ownership/index.js'
import { SessionServer } from './server.js'
import type { Calls } from './session.js'

/** From the supervisor: say where you listen, or end. */
export type ServingOrder = 'invite' | 'inviteSite' | 'close'
/** One for each invitation. A thread that ends without it found the environment closing. */
export type ServingReport = { token: string } | { error: ErrorData }

/**
 * Joins the environment without keeping it open, and serves sessions on a socket of this thread's own, so that no
 * request passes through another thread. It resolves when it has been told to close, and has.
 */
export async function serveSessions(port: MessagePort, home: string, commandCalls?: Calls): Promise<void> {
  let server: SessionServer | undefined
  /** Which socket a client comes by tells what it may do. */
  const listeners = new Map<ServingOrder, Promise<SideListener>>()
  const invite = async (order: ServingOrder): Promise<string> => {
    const serve = (socket: Socket): void => void server!.serve(socket, order === 'inviteSite')
    const listener = await cached(listeners, order, () => SideListener.open(home, serve)).catch((error: unknown) => {
      listeners.delete(order)
      throw error
    })
    await listener.restore()
    return listener.token
  }
  const invitations = new Serial()
  const report = (message: ServingReport): void => port.postMessage(message)
  try {
    const membership = await ThreadMembership.join(home, true)
    if (!membership) return
    server = new SessionServer(membership, commandCalls)
    if (!commandCalls) server.sweepReceipts()
    await new Promise<void>((close) => {
      port.on('message', (order: ServingOrder) => {
        if (order === 'close') return close()
        invitations
          .run(() => invite(order))
          .then(
            (token) => report({ token }),
            (error: unknown) => report({ error: errorToData(error) }),
          )
      })
    })
  } catch (error) {
    report({ error: errorToData(error) })
  } finally {
    const closing = server?.close(commandCalls === undefined)
    await invitations.drained()
    for (const listener of listeners.values()) (await listener).close()
    await closing?.catch(() => undefined)
  }
}
