import type { Socket } from 'node:net'
import type { Worker } from 'node:worker_threads'
import { ClowderError, messageOf } from '../../src/common/errors.js'
import { encodeFrame, failureFrame, FrameType, TOOL_PROTOCOL_VERSION } from '../../src/tooling/connection/frames.js'
import { PortStream } from '../../src/tooling/connection/port-stream.js'

const MAX_TOOLS = 16
/** How long a tool's thread has to undo its work when the environment closes. After that, the engine undoes it. */
const GRACE_MS = 10_000

/**
 * Gives each connected tool a thread of its own, so that it needs nothing of the application's threads. The
 * supervisor's thread only passes bytes on.
 */
export class ToolThreads {
  private readonly spawn: () => Worker
  private readonly tools = new Map<Worker, { socket: Socket; exited: Promise<unknown> }>()

  constructor(spawn: () => Worker) {
    this.spawn = spawn
  }

  serve(socket: Socket, version: unknown): void {
    try {
      this.checkWelcome(version)
      this.relay(socket, this.spawn())
    } catch (error) {
      socket.end(failureFrame(error))
    }
  }

  /** Resolves at a moment when no tool is connected. */
  async idle(): Promise<void> {
    while (this.tools.size > 0) await Promise.all([...this.tools.values()].map(({ exited }) => exited))
  }

  /** Disconnects the tools that are here now, and resolves when their threads have ended. */
  async sendAway(): Promise<void> {
    await Promise.all(
      [...this.tools].map(([worker, { socket, exited }]) => {
        socket.destroy()
        const timer = setTimeout(() => void worker.terminate(), GRACE_MS)
        return exited.finally(() => clearTimeout(timer))
      }),
    )
  }

  private checkWelcome(version: unknown): void {
    if (version !== TOOL_PROTOCOL_VERSION) {
      throw new ClowderError(
        'DB_VERSION_MISMATCH',
        "the application runs another release of clowderdb. Use the clowder command from the application's own.",
      )
    }
    if (this.tools.size >= MAX_TOOLS) {
      throw new ClowderError('DB_IN_USE', `${MAX_TOOLS} tools are connected already. Try again when one has ended.`)
    }
  }

  private relay(socket: Socket, worker: Worker): void {
    const stream = new PortStream(worker)
    const exited = new Promise((resolve) => worker.once('exit', resolve)).then(() => {
      this.tools.delete(worker)
      socket.destroySoon()
    })
    this.tools.set(worker, { socket, exited })
    worker.on('error', (cause) => {
      socket.write(failureFrame(new ClowderError('EIO', `the thread for tools failed (${messageOf(cause)})`)))
    })
    socket.write(encodeFrame(FrameType.Accepted))
    socket.pipe(stream, { end: false }).pipe(socket, { end: false })
    socket.on('close', () => {
      socket.unpipe(stream)
      stream.end().unpipe(socket).resume()
    })
  }
}
