import type { Socket } from 'node:net'
import { BroadcastChannel } from 'node:worker_threads'
import { ClowderError } from '../src/base/errors.js'
import type { Hello, MemberService } from '../src/engine/protocol.js'
import { serve } from '../src/engine/rpc.js'
import type { Supervisor } from './supervisor.js'

const MAX_HELLO_BYTES = 4096

/** Takes a connection to the owner's socket. A member keeps its connection open, so that its closing tells of its death. */
export function receive(socket: Socket, supervisor: Supervisor, ownerAddress: string): void {
  let received = ''
  const onData = (chunk: Buffer): void => {
    received += chunk.toString('latin1')
    if (!received.includes('\n') && received.length <= MAX_HELLO_BYTES) return
    socket.off('data', onData)
    const hello = parseHello(received)
    if (hello) welcome(socket, hello, supervisor, ownerAddress)
    else socket.destroy()
  }
  socket.on('data', onData)
}

function parseHello(line: string): Hello | undefined {
  try {
    const hello = JSON.parse(line) as Partial<Hello>
    return typeof hello.join === 'string' ? { join: hello.join } : undefined
  } catch {
    return undefined
  }
}

function welcome(socket: Socket, { join }: Hello, supervisor: Supervisor, ownerAddress: string): void {
  const channel = new BroadcastChannel(join)
  let slot = 0
  const service: MemberService = {
    async attach(nodeThreadId) {
      const membership = await supervisor.admit(nodeThreadId)
      if (!membership) throw new ClowderError('DB_RESTARTED', 'the environment is shutting down')
      slot = membership.slot
      if (socket.destroyed) await leave()
      return { ...membership, ownerAddress }
    },
    detach: () => leave(),
    ask: (actor, method, args) => supervisor.ask(actor, method, args),
  }
  function leave(): Promise<void> {
    const leaving = slot
    slot = 0
    return leaving === 0 ? supervisor.stopIfUnused() : supervisor.dismiss(leaving)
  }
  // Shutting down closes every connection while answers are still due, so the channel outlives the socket.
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
    leave().catch(() => undefined)
    closeIfDone()
  })
  socket.write('\n')
}
