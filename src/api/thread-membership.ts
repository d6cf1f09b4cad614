import { isMainThread } from 'node:worker_threads'
import { codeOf } from '../common/errors.js'
import { Engine } from '../engine/engine.js'
import type { Hold } from '../engine/holds.js'
import { stopIfHomeIsLost } from '../engine/home-directory.js'
import { loadOwnFileSystem } from '../engine/own-file-system.js'
import type { ActorName, BlockingCall, Services, TransactionService } from '../engine/protocol.js'
import type { ArgumentsOf, MethodOf, ResultOf } from '../engine/rpc.js'
import { SharedAnswer } from '../engine/shared-answer.js'
import { clearTimeout, nowMs, setTimeout, type Timer } from '../runtime/clock.js'
import { removeTemporaryDirectorySync } from '../runtime/fs/temporary-directory.js'
import { Slot, State, ThreadWord, threadWord } from '../runtime/memory/control-layout.js'
import { StepMode } from '../runtime/memory/driver.js'
import { Polls } from '../runtime/memory/pacing.js'
import { restarted } from '../runtime/memory/thread.js'
import { pause, Procedure, Wait, type Steps } from '../runtime/memory/wait.js'
import { guardThroughExit, ownerIsAlive } from '../runtime/ownership/index.js'
import { Diagnostics } from './diagnostics.js'
import { SupervisorLink } from './supervisor-link.js'

/**
 * When the last member leaves, its socket closes a moment before the answer arrives. This is how long it waits for
 * that.
 */
const ANSWER_GRACE_MS = 2000

const USUAL_ANSWER_BYTES = 16 * 1024

const memberships = new Set<ThreadMembership>()

function* awaitAnswer(answer: SharedAnswer, resend: () => void): Steps<void> {
  while (answer.bytes === 0) {
    const wait = new Wait(() => answer.bytes > 0)
    wait.deadlineMs = nowMs() + Polls.WatchMs
    yield wait
    yield pause(resend)
  }
}

function isOnlyMember({ thread }: Engine): boolean {
  for (let slot: number = Slot.FirstCaller; slot < thread.slotsUsed; slot++) {
    if (slot !== thread.slot && thread.control.words[threadWord(slot) + ThreadWord.Ticket] !== 0) return false
  }
  return true
}

function tidyUpAtExit(): void {
  for (const { engine } of memberships) {
    // A worker's supervisor ends with it, before it could remove the directory.
    if (engine.settings.isTemporary && isOnlyMember(engine) && !stopIfHomeIsLost(engine.settings, engine.thread)) {
      engine.thread.fail('its last thread has ended')
      removeTemporaryDirectorySync(engine.settings.home)
      continue
    }
    const { homeIdentity } = engine.settings
    if (isMainThread && homeIdentity !== undefined) guardThroughExit(homeIdentity)
    // Commits of durability 'none' need not survive an exit, but keeping them costs only one write.
    try {
      engine.driver.attempt((log) => log.write(log.end), engine.log, StepMode.Once, true)
    } catch {
      // The environment has failed, and its callers have had the error already.
    }
  }
}

/** A thread's membership of a running environment, shared by all its handles. It keeps no idle event loop alive. */
export class ThreadMembership {
  readonly engine: Engine
  readonly diagnostics: Diagnostics
  handles = 0
  readonly #supervisor: SupervisorLink
  #isLeaving = false
  #grace: Timer | undefined

  private constructor(engine: Engine, supervisor: SupervisorLink) {
    this.engine = engine
    this.diagnostics = new Diagnostics(engine.events, engine.settings.home)
    this.#supervisor = supervisor
    supervisor.onLost = () => this.#lost()
    if (supervisor.isLost) this.#lost()
    if (memberships.add(this).size === 1) process.on('exit', tidyUpAtExit)
  }

  /** Undefined if the owner has gone or is going. */
  static async join(home: string, isGuest = false): Promise<ThreadMembership | undefined> {
    const supervisor = await SupervisorLink.connect(home)
    if (!supervisor) return undefined
    try {
      const attachment = await supervisor.attach(isGuest)
      const engine = new Engine(attachment, await loadOwnFileSystem(attachment.settings))
      if (attachment.ticket === undefined)
        engine.thread.supervisorIsAlive = () =>
          ownerIsAlive(attachment.ownerAddress) || stopIfHomeIsLost(engine.settings, engine.thread)
      return new ThreadMembership(engine, supervisor)
    } catch (error) {
      await supervisor.close()
      if (codeOf(error) === 'DB_RESTARTED') return undefined
      throw error
    }
  }

  get hasFailed(): boolean {
    stopIfHomeIsLost(this.engine.settings, this.engine.thread)
    this.engine.thread.checkOthers()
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

  /** Asks the transaction actor, and blocks. If the environment stops meanwhile, the driver throws its failure. */
  askSync<M extends BlockingCall>(
    method: M,
    ...args: ArgumentsOf<TransactionService, M>
  ): ResultOf<TransactionService, M> {
    const { driver, thread } = this.engine
    for (let room = USUAL_ANSWER_BYTES; ;) {
      const answer = SharedAnswer.withRoomFor(room)
      const resend = this.#supervisor.post('ask', 'transaction', 'answerBlocked', [
        answer.memory,
        thread.slot,
        method,
        args,
      ])
      driver.call(() => new Procedure(awaitAnswer(answer, resend)), undefined, StepMode.Repeatable)
      if (answer.isWhole) return answer.take() as ResultOf<TransactionService, M>
      room = answer.bytes
    }
  }

  /** It cannot fail: an environment that has stopped holds nothing. */
  async release(hold: Hold): Promise<void> {
    await this.ask('transaction', 'release', hold).catch(() => undefined)
  }

  /** Waits for connected tools to finish. Leaving without this disconnects them. */
  async outlastTools(): Promise<void> {
    if (!this.hasFailed) await this.#supervisor.call('outlastTools').catch(() => undefined)
  }

  async replicate(method: string, args: unknown[]): Promise<unknown> {
    if (this.engine.thread.state === State.Failed) throw this.engine.thread.failure()
    return this.#supervisor.call('replicate', method, args)
  }

  async leave(): Promise<void> {
    this.#isLeaving = true
    if (memberships.delete(this) && memberships.size === 0) process.off('exit', tidyUpAtExit)
    this.engine.close()
    try {
      if (!this.hasFailed) await this.#supervisor.call('detach')
    } catch (error) {
      // The supervisor ended without an answer. This member has nothing left open, so that is no error.
      if (codeOf(error) !== 'DB_RESTARTED') throw error
    } finally {
      // The timer would keep the regions' memory.
      clearTimeout(this.#grace)
      this.#supervisor.onLost = () => {}
      await this.#supervisor.close()
      this.diagnostics.close()
    }
  }

  #lost(): void {
    if (this.#isLeaving)
      this.#grace ??= setTimeout(() => this.#supervisor.abandon(restarted()), ANSWER_GRACE_MS).unref()
    else this.#supervisor.abandon(this.engine.thread.fail('its supervisor thread has ended'))
  }
}
