import { randomUUID } from 'node:crypto'
import type { Socket } from 'node:net'
import { BroadcastChannel, threadId } from 'node:worker_threads'
import { ClowderError } from '../base/errors.js'
import { Engine } from '../engine/engine.js'
import type { ActorName, Hello, MemberService, Services } from '../engine/protocol.js'
import { Peer, type ArgumentsOf, type MethodOf, type ResultOf } from '../engine/rpc.js'
import { loadFileSystem } from '../fs/node-file-system.js'
import { Gate, State } from '../memory/control-layout.js'
import { connectToOwner, ownerIsAlive } from '../ownership/index.js'
import { Diagnostics } from './diagnostics.js'

/** The last member's leaving closes its socket a moment before the answer comes. */
const ANSWER_GRACE_MS = 2000

const sessions = new Set<Session>()

/** Commits of durability 'none' are owed nothing at an exit, but keeping them costs one write. */
function writeLogsAtExit(): void {
  for (const { engine } of sessions) {
    try {
      engine.driver.attempt((log) => log.write(log.end), engine.log, Gate.Writing, true)
    } catch {
      // The environment has failed, and has said so to its callers.
    }
  }
}

/** A thread's membership of a running environment, shared by all its handles. It keeps no idle event loop alive. */
export class Session {
  readonly engine: Engine
  readonly diagnostics: Diagnostics
  handles = 0
  readonly #supervisor: Peer<MemberService>
  readonly #disconnect: () => void
  #isLeaving = false

  private constructor(engine: Engine, supervisor: Peer<MemberService>, disconnect: () => void) {
    this.engine = engine
    this.diagnostics = new Diagnostics(engine.events, engine.settings.home)
    this.#supervisor = supervisor
    this.#disconnect = disconnect
    if (sessions.add(this).size === 1) process.on('exit', writeLogsAtExit)
  }

  /** Undefined if the owner has gone or is going. */
  static async join(home: string, isGuest = false): Promise<Session | undefined> {
    const socket = await connectToOwner(home)
    if (!socket) return undefined
    const channel = new BroadcastChannel(`clowderdb-${randomUUID()}`)
    const supervisor = new Peer<MemberService>(channel, (isBusy) => (isBusy ? channel.ref() : channel.unref()))
    const disconnect = (): void => {
      supervisor.release()
      socket.destroy()
      channel.close()
    }
    let session: Session | undefined
    socket.on('close', () => {
      if (session) session.#lost()
      else supervisor.abandon(new ClowderError('DB_RESTARTED', 'the environment has shut down'))
    })
    try {
      await greet(socket, { join: channel.name, isGuest })
      const membership = await supervisor.call('attach', threadId)
      const engine = new Engine(membership, await loadFileSystem(membership.settings.fileSystem))
      engine.thread.supervisorIsAlive = () => ownerIsAlive(membership.ownerAddress)
      session = new Session(engine, supervisor, disconnect)
      if (socket.destroyed) session.#lost()
      socket.unref()
      return session
    } catch (error) {
      disconnect()
      if (error instanceof ClowderError && error.code === 'DB_RESTARTED') return undefined
      throw error
    }
  }

  get hasFailed(): boolean {
    this.engine.thread.checkSupervisor()
    return this.engine.thread.state === State.Failed
  }

  async ask<A extends ActorName, M extends MethodOf<Services[A]>>(
    actor: A,
    method: M,
    ...args: ArgumentsOf<Services[A], M>
  ): Promise<ResultOf<Services[A], M>> {
    if (this.engine.thread.state === State.Failed) throw this.engine.thread.failure()
    const result = await this.#supervisor.call('ask', actor, method, args)
    this.diagnostics.catchUp()
    return result as ResultOf<Services[A], M>
  }

  /** Leaving otherwise disconnects them. */
  async outlastTools(): Promise<void> {
    if (!this.hasFailed) await this.#supervisor.call('outlastTools').catch(() => undefined)
  }

  async leave(): Promise<void> {
    this.#isLeaving = true
    if (sessions.delete(this) && sessions.size === 0) process.off('exit', writeLogsAtExit)
    this.engine.close()
    try {
      if (!this.hasFailed) await this.#supervisor.call('detach')
    } finally {
      this.#disconnect()
      this.diagnostics.close()
    }
  }

  #lost(): void {
    const { thread } = this.engine
    if (this.#isLeaving) {
      setTimeout(() => this.#supervisor.abandon(thread.failure()), ANSWER_GRACE_MS).unref()
      return
    }
    this.#supervisor.abandon(thread.fail('the thread that first opened it has ended, and its actors with it'))
  }
}

/** Ends when the supervisor answers or hangs up. */
function greet(socket: Socket, hello: Hello): Promise<unknown> {
  return new Promise((resolve) => {
    socket.once('data', resolve).once('close', resolve)
    socket.write(`${JSON.stringify(hello)}\n`)
  })
}
