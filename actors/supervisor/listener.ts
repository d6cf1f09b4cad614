import type { Socket } from 'node:net'
import { BroadcastChannel } from 'node:worker_threads'
import { ClowderError } from '../../src/common/errors.js'
import type { Hello, MemberService } from '../../src/engine/protocol.js'
import { serve } from '../../src/engine/rpc.js'
import type { Greeting } from '../../src/remote/greeting.js'
import { Slot } from '../../src/runtime/memory/control-layout.js'
import { dialStandby, newToken, tokenFrom } from '../../src/runtime/ownership/index.js'
import type { Supervisor } from './supervisor.js'
import type { ServingThreads } from './serving-threads.js'

const MAX_HELLO_BYTES = 4096
/** The process ends with this thread, so a supervisor that it hosts outlives every member. */
const MAIN_THREAD = 0

/** Where a supervisor listens, and which thread hosts it. It dies with that thread. */
export interface Seat {
  ownerAddress: string
  hostThreadId: number
}

/**
 * Accepts connections to the owner's socket. Each member keeps its connection open, so a closed one means that the
 * member has died.
 */
export class Listener {
  private readonly supervisor: Supervisor
  private readonly servers: ServingThreads
  private readonly seat: Seat
  /** The members that are not guests. Other processes are served only while there is one. */
  private readonly hosts = new Set<Socket>()

  constructor(supervisor: Supervisor, servers: ServingThreads, seat: Seat) {
    this.supervisor = supervisor
    this.servers = servers
    this.seat = seat
  }

  receive(socket: Socket): void {
    let received = ''
    const onData = (chunk: Buffer): void => {
      received += chunk.toString('latin1')
      if (!received.includes('\n') && received.length <= MAX_HELLO_BYTES) return
      socket.off('data', onData)
      const hello = received.length <= MAX_HELLO_BYTES ? parseHello(received) : undefined
      if (typeof hello?.join === 'string') this.welcome(socket, hello.join, hello.isGuest === true)
      else if (hello?.tool !== undefined && this.hosts.size > 0)
        void this.servers.receive(socket, hello, this.supervisor.replication)
      else socket.destroy()
    }
    socket.on('data', onData)
  }

  /**
   * Takes over the members that have outlived the last supervisor. A member's event loop may be frozen, so its standby
   * accepts the connection. If the standby dies, the member has died.
   */
  async welcomeBack(): Promise<void> {
    const standbys = new Map<number, Socket>()
    for (let slot: number = Slot.FirstCaller; slot < this.supervisor.thread.slotsUsed; slot++) {
      const socket = await this.connectToStandby(slot)
      if (socket) standbys.set(slot, socket)
    }
    const alive = [...standbys].filter(([, socket]) => !socket.destroyed)
    for (const [slot, socket] of alive) {
      this.hosts.add(socket)
      this.welcome(socket, `clowderdb-${newToken()}`, false, slot)
    }
    void this.supervisor.takeOver(alive.map(([slot]) => slot))
  }

  private async connectToStandby(slot: number): Promise<Socket | undefined> {
    const { settings, onStopped } = this.supervisor
    const ticket = this.supervisor.ticketOf(slot)
    const socket = ticket === 0 ? undefined : await dialStandby(settings.home, tokenFrom(settings.instance, ticket))
    if (!socket) return undefined
    const hangUp = (): unknown => socket.destroy()
    onStopped.add(hangUp)
    return socket.resume().on('close', () => onStopped.delete(hangUp))
  }

  /** A `slot` is given for a member that is known already, and then `socket` leads to its standby. */
  private welcome(socket: Socket, channelName: string, isGuest: boolean, slot = 0): void {
    const supervisor = this.supervisor
    const { ownerAddress, hostThreadId } = this.seat
    let standby = slot === 0 ? undefined : socket
    const stepDown = async (): Promise<void> => {
      if (this.hosts.delete(socket) && this.hosts.size === 0) await this.servers.sendAway()
    }
    const leave = (): Promise<void> => {
      const leaving = slot
      slot = 0
      return (leaving === 0 ? supervisor.stopIfUnused() : supervisor.dismiss(leaving)).finally(() => standby?.destroy())
    }
    serveMember(socket, channelName, {
      attach: async (nodeThreadId) => {
        const membership = await supervisor.admit(nodeThreadId)
        if (!membership) throw new ClowderError('DB_RESTARTED', 'the environment is shutting down')
        slot = membership.slot
        if (socket.destroyed) await leave()
        else if (!isGuest) this.hosts.add(socket)
        const mayOutlive = !isGuest && hostThreadId !== MAIN_THREAD && hostThreadId !== nodeThreadId
        return { ...membership, ownerAddress, ticket: mayOutlive ? supervisor.ticketOf(slot) : undefined }
      },
      watchStandby: async () => {
        standby = await this.connectToStandby(slot)
        await new Promise((sent) => standby?.write('\n', sent) ?? sent(undefined))
      },
      detach: () => stepDown().then(leave),
      outlastTools: async () => {
        if (this.hosts.has(socket) && this.hosts.size === 1) await this.servers.outlastCommands().then(stepDown)
      },
      ask: (actor, method, args) => supervisor.ask(actor, method, args),
      replicate: (method, args) => supervisor.replication.call(method, args),
    })
    // Other processes may be waiting for what a dead member held, so it is dismissed without waiting for them.
    const onGone = (): void => void Promise.allSettled([stepDown(), leave()])
    // 'close' follows 'end' only after some turns.
    socket.once('end', onGone).on('close', onGone)
    socket.write(`${channelName}\n`)
  }
}

function parseHello(line: string): Partial<Hello & Greeting> | undefined {
  try {
    return JSON.parse(line) as Partial<Hello>
  } catch {
    return undefined
  }
}

/** Shutting down closes every connection while answers are still due, so the channel outlives the socket. */
function serveMember(socket: Socket, channelName: string, service: MemberService): void {
  const channel = new BroadcastChannel(channelName)
  let isClosed = false
  let unanswered = 0
  const closeIfDone = (): void => void setImmediate(() => isClosed && unanswered === 0 && channel.close())
  serve(service, channel, (answered) => {
    unanswered++
    void answered.then(() => {
      unanswered--
      closeIfDone()
    })
  })
  socket.on('close', () => {
    isClosed = true
    closeIfDone()
  })
}
