import type { Socket } from 'node:net'
import type { Worker } from 'node:worker_threads'
import { ClowderError, errorFromData, messageOf } from '../../src/common/errors.js'
import type { Settings } from '../../src/engine/settings.js'
import { agreeOnVersion, encodeNotice, Notice, type Greeting, type Invitation } from '../../src/remote/greeting.js'
import { errorToWire, PROTOCOL_VERSIONS } from '../../src/remote/protocol.js'
import type { ServingOrder, ServingReport } from '../../src/remote/server/serving-thread.js'
import type { ReplicationThread } from './replication-thread.js'

const MAX_COMMANDS = 16

/** It is never terminated, since that would restart the engine if it struck inside a write. */
class ServingThread {
  readonly exited: Promise<unknown>
  private readonly worker: Worker
  private readonly invited: Array<(report: ServingReport | undefined) => void> = []

  constructor(worker: Worker) {
    this.worker = worker
    let last: ServingReport | undefined
    worker.on('message', (report: ServingReport) => this.invited.shift()?.(report))
    worker.on('error', (cause) => {
      last = { error: { code: 'EIO', detail: `the thread that serves other processes failed (${messageOf(cause)})` } }
    })
    this.exited = new Promise((resolve) => worker.once('exit', resolve)).then(() => {
      for (const resolve of this.invited) resolve(last)
    })
  }

  /** The token of its socket, or undefined if it has ended. */
  async invite(isSite: boolean): Promise<string | undefined> {
    this.order(isSite ? 'inviteSite' : 'invite')
    const report = await new Promise<ServingReport | undefined>((resolve) => this.invited.push(resolve))
    if (report && 'error' in report) throw errorFromData(report.error)
    return report?.token
  }

  order(order: ServingOrder): void {
    this.worker.postMessage(order)
  }
}

/**
 * The threads that serve other processes, so that those need nothing of the application's threads: one for all that
 * have opened the environment, and one for each connected command.
 */
export class ServingThreads {
  private readonly settings: Settings
  private readonly spawn: (isCommand: boolean) => Worker
  private readonly commands = new Set<ServingThread>()
  private readonly all = new Set<ServingThread>()
  private shared: ServingThread | undefined = undefined

  constructor(settings: Settings, spawn: (isCommand: boolean) => Worker) {
    this.settings = settings
    this.spawn = spawn
  }

  /** Answers a greeting with where to connect. */
  async receive(socket: Socket, greeting: Partial<Greeting>, replication: ReplicationThread): Promise<void> {
    const { isOpenedByTool = false, isTemporary = false } = this.settings
    try {
      const version = agreeOnVersion(greeting)
      const { role } = greeting
      const isTunnel = role === 'forwarder' && replication.isClient
      const thread = isTunnel
        ? undefined
        : role === 'command'
          ? this.startForCommand(socket)
          : (this.shared ??= this.start(false))
      socket.write(encodeNotice(Notice.Accepted))
      const token = await (thread?.invite(role === 'site' || role === 'forwarder') ?? replication.forwardingAddress())
      if (token === undefined) return void socket.destroy()
      const invitation: Invitation = { version, token, pid: process.pid, isOpenedByTool, isTemporary, isTunnel }
      socket.write(encodeNotice(Notice.Invitation, invitation))
    } catch (error) {
      socket.end(encodeNotice(Notice.Refusal, { ...errorToWire(error), versions: PROTOCOL_VERSIONS }))
    }
  }

  /** Resolves at a moment when no command is connected. */
  async outlastCommands(): Promise<void> {
    while (this.commands.size > 0) await Promise.all([...this.commands].map(({ exited }) => exited))
  }

  /** Disconnects all who are here now, and resolves when their threads have ended. */
  async sendAway(): Promise<void> {
    this.shared = undefined
    for (const thread of this.all) thread.order('close')
    await Promise.all([...this.all].map(({ exited }) => exited))
  }

  private startForCommand(socket: Socket): ServingThread {
    if (this.commands.size >= MAX_COMMANDS) {
      throw new ClowderError('DB_IN_USE', `${MAX_COMMANDS} tools are connected already. Try again when one has ended.`)
    }
    const thread = this.start(true)
    this.commands.add(thread)
    socket.resume().on('close', () => thread.order('close'))
    return thread
  }

  private start(isCommand: boolean): ServingThread {
    const thread = new ServingThread(this.spawn(isCommand))
    this.all.add(thread)
    void thread.exited.then(() => {
      this.all.delete(thread)
      this.commands.delete(thread)
      if (this.shared === thread) this.shared = undefined
    })
    return thread
  }
}
