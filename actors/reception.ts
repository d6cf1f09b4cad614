import type { Socket } from 'node:net'
import { BroadcastChannel } from 'node:worker_threads'
import { ClowderError } from '../src/base/errors.js'
import type { Hello, MemberService } from '../src/engine/protocol.js'
import { serve } from '../src/engine/rpc.js'
import type { Supervisor } from './supervisor.js'
import type { ToolThreads } from './tool-threads.js'

const MAX_HELLO_BYTES = 4096

/** Takes the connections to the owner's socket. A member keeps its own open, so that its closing tells of its death. */
export class Reception {
  readonly #supervisor: Supervisor
  readonly #tools: ToolThreads
  readonly #ownerAddress: string
  /** The members that are not guests. Tools are served only while there is one. */
  readonly #hosts = new Set<Socket>()

  constructor(supervisor: Supervisor, tools: ToolThreads, ownerAddress: string) {
    this.#supervisor = supervisor
    this.#tools = tools
    this.#ownerAddress = ownerAddress
  }

  receive(socket: Socket): void {
    let received = ''
    const onData = (chunk: Buffer): void => {
      received += chunk.toString('latin1')
      if (!received.includes('\n') && received.length <= MAX_HELLO_BYTES) return
      socket.off('data', onData)
      const hello = received.length <= MAX_HELLO_BYTES ? parseHello(received) : undefined
      if (typeof hello?.join === 'string') this.#welcome(socket, hello.join, hello.isGuest === true)
      else if (hello?.tool !== undefined && this.#hosts.size > 0) this.#tools.serve(socket, hello.tool)
      else socket.destroy()
    }
    socket.on('data', onData)
  }

  #welcome(socket: Socket, channelName: string, isGuest: boolean): void {
    const supervisor = this.#supervisor
    let slot = 0
    const stepDown = async (): Promise<void> => {
      if (this.#hosts.delete(socket) && this.#hosts.size === 0) await this.#tools.sendAway()
    }
    const leave = (): Promise<void> => {
      const leaving = slot
      slot = 0
      return leaving === 0 ? supervisor.stopIfUnused() : supervisor.dismiss(leaving)
    }
    serveMember(socket, channelName, {
      attach: async (nodeThreadId) => {
        const membership = await supervisor.admit(nodeThreadId)
        if (!membership) throw new ClowderError('DB_RESTARTED', 'the environment is shutting down')
        slot = membership.slot
        if (socket.destroyed) await leave()
        else if (!isGuest) this.#hosts.add(socket)
        return { ...membership, ownerAddress: this.#ownerAddress }
      },
      detach: () => stepDown().then(leave),
      outlastTools: async () => {
        if (this.#hosts.has(socket) && this.#hosts.size === 1) await this.#tools.idle().then(stepDown)
      },
      ask: (actor, method, args) => supervisor.ask(actor, method, args),
    })
    // Tools may be waiting for what a dead member held, so it is dismissed without waiting for them.
    socket.on('close', () => void Promise.allSettled([stepDown(), leave()]))
    socket.write('\n')
  }
}

function parseHello(line: string): Partial<Hello & { tool: unknown }> | undefined {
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
