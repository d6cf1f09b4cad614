import { existsSync } from 'node:fs'
import { join } from 'node:path'
import type { Duplex } from 'node:stream'
import { enterEnvironment, type Entered } from '../../api/entrance.js'
import { ClowderError, codeOf, errorToData } from '../../common/errors.js'
import { CONTROL_FILE } from '../../engine/control-file.js'
import { newInstance, type Settings } from '../../engine/settings.js'
import { nowMs, sleep } from '../../runtime/clock.js'
import { identityOf } from '../../runtime/fs/identity.js'
import { Polls } from '../../runtime/memory/pacing.js'
import { findOwner, standForOwner } from '../../runtime/ownership/index.js'
import { dialOwner } from '../greeting.js'
import type { LinkNews, LinkOrder, LinkStart } from './link.js'

export interface Connection {
  stream: Duplex
  isOwnProcess: boolean
  /** Names the server's socket, if the stream leads straight to that. */
  token?: string
}

/** Makes a link's connections, one after another. */
export interface Dialler {
  /** Undefined if there is nobody to connect to just now. */
  dial(): Promise<Connection | undefined>
  /** Whether there may be nobody for good. */
  readonly givesUp: boolean
  close(): Promise<void>
}

/** Connects to the directory's owner, and becomes the owner if there is none. */
export class OwnerDialler implements Dialler {
  readonly givesUp = false
  private readonly settings: Settings
  /** Only the first connection has one. Later ones wait for a recovery, however long that takes. */
  private timeoutMs: number | undefined
  private entered: Entered | undefined = undefined
  private isTemporary = false

  constructor(settings: Settings, firstTimeoutMs: number) {
    this.settings = settings
    this.timeoutMs = firstTimeoutMs
  }

  async dial(): Promise<Connection | undefined> {
    const { home } = this.settings
    const membership = this.entered?.membership
    if (membership?.hasFailed) throw membership.engine.thread.failure()
    if (this.isTemporary) throw this.stopped('it is temporary, and its owner has ended')
    const owner = (await findOwner(home)) ?? (await this.takeOver())
    const dialled = owner && (await dialOwner(home, { role: 'process', pid: owner.pid, timeoutMs: this.timeoutMs }))
    if (!dialled) return undefined
    this.timeoutMs = undefined
    this.isTemporary = dialled.invitation.isTemporary
    return { stream: dialled.socket, isOwnProcess: owner.sameProcess, token: dialled.invitation.token }
  }

  async close(): Promise<void> {
    await this.entered?.leave()
  }

  /** Undefined if another process is doing so. */
  private async takeOver(): Promise<{ pid: number; sameProcess: boolean } | undefined> {
    const { home, homeIdentity } = this.settings
    if (identityOf(home) !== homeIdentity || !existsSync(join(home, CONTROL_FILE))) {
      throw this.stopped('its directory has been removed, moved or replaced')
    }
    const candidacy = this.entered ? undefined : await standForOwner(home)
    if (!candidacy) return undefined
    try {
      this.entered = await enterEnvironment({ ...this.settings, instance: newInstance() }, 0)
      return { pid: process.pid, sameProcess: true }
    } catch (error) {
      if (codeOf(error) === 'DB_IN_USE') return undefined
      throw error
    } finally {
      candidacy.withdraw()
    }
  }

  private stopped(reason: string): ClowderError {
    return new ClowderError('DB_RUNRECOVERY', `the environment in ${this.settings.home} has stopped: ${reason}`)
  }
}

/** The link's thread. It passes bytes between a caller's thread and one connection after another, and reads none. */
export class Relay {
  private readonly start: LinkStart
  private readonly dialler: Dialler
  private generation = 1
  private stream: Duplex | undefined = undefined
  private unsent: Uint8Array[] = []
  private lastLossMs = nowMs()
  private isClosing = false
  private hasEnded = false

  constructor(start: LinkStart, dialler: Dialler) {
    this.start = start
    this.dialler = dialler
    start.port.on('message', (order: LinkOrder) => this.obey(order))
    // A blocked caller would not hear of this thread's end.
    process.on('exit', () => this.end({ type: 'failed', error: errorToData(threadEnded()) }))
  }

  async run(): Promise<void> {
    let last: LinkNews = { type: 'closed' }
    try {
      while (!this.isClosing) await this.connectOnce()
    } catch (error) {
      last = { type: 'failed', error: errorToData(error) }
    }
    await this.dialler.close().catch((error: unknown) => (last = { type: 'failed', error: errorToData(error) }))
    this.end(last)
  }

  private async connectOnce(): Promise<void> {
    const dialled = await this.dialler.dial()
    if (this.isClosing) return void dialled?.stream.destroy()
    if (dialled) await this.relay(dialled)
    if (this.isClosing) return
    // A loss is also the session's chance to end the calls that have waited for too long.
    if (dialled || (this.dialler.givesUp && nowMs() - this.lastLossMs > Polls.NoMasterMs)) this.announceLoss()
    if (!dialled || this.dialler.givesUp) await sleep(this.dialler.givesUp ? Polls.MasterMs : Polls.OpenMs)
  }

  /** Resolves when the connection has closed. */
  private async relay({ stream, isOwnProcess, token }: Connection): Promise<void> {
    this.stream = stream
    this.tell({ type: 'connected', isOwnProcess, token })
    for (const bytes of this.unsent.splice(0)) stream.write(bytes)
    stream.on('data', (chunk: Buffer) => this.tell(chunk))
    stream.on('error', () => undefined).on('end', () => stream.destroy())
    if (!stream.destroyed) await new Promise((closed) => stream.once('close', closed))
    this.stream = undefined
  }

  private announceLoss(): void {
    this.lastLossMs = nowMs()
    this.generation++
    this.unsent = []
    this.tell({ type: 'lost' })
  }

  private obey(order: LinkOrder): void {
    if (order === 'close') {
      this.isClosing = true
      this.stream?.destroy()
    } else if (order[0] === this.generation) {
      if (this.stream) this.stream.write(order[1])
      else this.unsent.push(order[1])
    }
  }

  private tell(news: LinkNews): void {
    const { port, bell } = this.start
    port.postMessage(news)
    Atomics.add(bell, 0, 1)
    Atomics.notify(bell, 0)
  }

  private end(news: LinkNews): void {
    if (this.hasEnded) return
    this.hasEnded = true
    this.tell(news)
    this.start.port.unref()
  }
}

const threadEnded = (): ClowderError =>
  new ClowderError('DB_RUNRECOVERY', 'the thread that connects to the owner has ended. Open the environment again.')
