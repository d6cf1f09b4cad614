import { existsSync } from 'node:fs'
import type { Server } from 'node:net'
import { join } from 'node:path'
import { sleep } from '../clock.js'
import { directoryLoss } from '../fs/identity.js'
import { Naps } from '../memory/pacing.js'
import { castBallot, makePrivateFolder, ownerOrVacate, tidyUp } from './folder.js'
import type { Guard } from './guard.js'
import { electedFolder, ownershipFolder } from './layout.js'
import type { Listener } from './listener.js'
import { socketAddress, usesPipes } from './socket-path.js'
import { watch } from './watch.js'

/** The hold on a directory. It lasts until it is released or the thread that took it ends. */
export class Claim {
  readonly claimed = true
  /**
   * Connections wait for its first 'connection' handler. Some send nothing, since they only check that the owner is
   * alive. An error on a connection only closes it.
   */
  readonly server: Server
  /** The socket's full path, for `ownerIsAlive`. It may be too long to connect to: use `connectToOwner`. */
  readonly address: string
  /** Called with the cause if the directory goes, or a rival has taken it. The owner must stop, and then release. */
  onLost: (cause: string) => void = () => {}

  readonly #home: string
  readonly #token: string
  readonly #listener: Listener
  readonly #guard: Guard
  readonly #stopWatching = watch(() => this.#check())
  #isReleased = false

  constructor(home: string, token: string, listener: Listener, guard: Guard) {
    this.server = listener.server
    this.address = socketAddress(ownershipFolder(home), token)
    this.#home = home
    this.#token = token
    this.#listener = listener
    this.#guard = guard
  }

  /** Frees the directory and ends every connection. Calling it again does nothing. */
  release(): Promise<void> {
    if (this.#isReleased) return Promise.resolve()
    this.#isReleased = true
    this.#stopWatching()
    this.#listener.close()
    // On Linux the descriptor still leads to a directory that has moved. Elsewhere that path leads nowhere.
    const place = this.#loss === undefined ? this.#home : `/proc/self/fd/${String(this.#guard.descriptor)}`
    tidyUp(ownershipFolder(place), this.#token)
    this.#guard.release()
    return Promise.resolve()
  }

  get #loss(): string | undefined {
    return directoryLoss(this.#home, this.#guard.identity)
  }

  async #check(): Promise<void> {
    const loss = this.#loss
    if (loss !== undefined) return this.onLost(loss)
    const folder = ownershipFolder(this.#home)
    const hasSocket = usesPipes || existsSync(this.address)
    const isElected = (): boolean => existsSync(join(electedFolder(folder), this.#token))
    if (hasSocket && isElected()) return
    // A program that is removing the whole directory must find it empty at the end.
    await sleep(Naps.BeforeRestoringOwnerMs, { ref: false })
    if (this.#isReleased || this.#loss !== undefined) return
    makePrivateFolder(folder)
    if (!hasSocket) await this.#listener.rebind(folder, this.#token)
    const rival = isElected() ? undefined : await ownerOrVacate(folder)
    if (rival) return this.onLost(`${folder} was removed, and process ${String(rival.pid)} then opened the directory`)
    if (!this.#isReleased && !isElected()) castBallot(folder, this.#token)
  }
}
