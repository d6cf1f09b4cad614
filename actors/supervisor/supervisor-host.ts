import { BroadcastChannel, type Worker } from 'node:worker_threads'
import { errorToData, messageOf } from '../../src/common/errors.js'
import { stopIfHomeIsLost } from '../../src/engine/home-directory.js'
import type { Attachment, SupervisorReport, SupervisorRequest } from '../../src/engine/protocol.js'
import type { Settings } from '../../src/engine/settings.js'
import { allocateSharedMemory, reclaimSharedMemory, type SharedMemory } from '../../src/engine/shared-memory.js'
import { SupervisorLease, type SupervisorAddress } from '../../src/engine/supervisor-lease.js'
import { nowMs, sleep } from '../../src/runtime/clock.js'
import { removeTemporaryDirectory } from '../../src/runtime/fs/temporary-directory.js'
import { addressSpaceLeft } from '../../src/runtime/memory/address-space.js'
import { claimDirectory, type Claim } from '../../src/runtime/ownership/index.js'
import { onMessage } from '../../src/runtime/threads/messages.js'
import { postOnce } from '../../src/runtime/threads/post-once.js'
import { FaultScope } from '../fault-scope.js'
import { ACTOR_NAMES } from './actor-group.js'
import type { ActorThreads } from './actor-threads.js'
import { Listener } from './listener.js'
import { Standby } from './standby.js'
import { Supervisor } from './supervisor.js'
import { ServingThreads } from './serving-threads.js'
import { Collecting, Naps, Polls } from '../../src/runtime/memory/pacing.js'

export interface SupervisorHostParts {
  address: SupervisorAddress
  actors: ActorThreads
  spawnServer: (home: string, isCommand: boolean) => Worker
  spawnReplication: () => Worker
  /** Ends the thread, and its children with it. */
  exit: () => void
}

type Report = (report: SupervisorReport) => void

/** Runs the supervisors and standbys of any number of environments on one thread. */
export class SupervisorHost {
  private readonly parts: SupervisorHostParts
  private readonly lease: SupervisorLease
  /** By the channel that each reports to. */
  private readonly standbys = new Map<string, Standby>()
  private readonly linger: NodeJS.Timeout
  private lastStopMs = 0

  constructor(parts: SupervisorHostParts) {
    this.parts = parts
    this.lease = new SupervisorLease(parts.address)
    onMessage(new BroadcastChannel(parts.address.channel), (request: SupervisorRequest) => this.receive(request))
    this.linger = setTimeout(() => this.lease.tryToEnd() && parts.exit(), Naps.IdleThreadsMs)
    this.lease.endStart()
  }

  private receive({ replyTo, job }: SupervisorRequest): void {
    const report: Report = (message) => postOnce(replyTo, message)
    if (!job) return this.standbys.get(replyTo)?.cancel()
    const work = 'supervise' in job ? this.start(job.supervise, report) : this.standBy(job.standBy, replyTo, report)
    void work.catch((error: unknown) => report({ error: errorToData(error) })).finally(() => this.giveBackLease())
  }

  private giveBackLease(): void {
    if (this.lease.giveBack()) this.linger.refresh()
  }

  private async start(settings: Settings, report: Report): Promise<void> {
    const claim = await claimDirectory(settings.home)
    if (!claim.claimed) return report({ owner: claim })
    const memory = await this.allocate(settings).catch(async (error: unknown) => {
      await claim.release()
      throw error
    })
    await this.supervise(settings, memory, claim, false)
    // A thread that is still loading would fail if the program went on to use up its descriptors.
    await this.parts.actors.prepare(['buffer', 'commit'])
    report({ started: true })
  }

  private async allocate(settings: Settings): Promise<SharedMemory> {
    // The address space that is left cannot be known until the starting threads have reserved theirs.
    if (addressSpaceLeft() !== Infinity) await this.parts.actors.prepare(ACTOR_NAMES)
    for (; ; await sleep(Polls.AddressSpaceMs)) {
      try {
        return allocateSharedMemory(settings)
      } catch (error) {
        if (nowMs() > this.lastStopMs + Collecting.EveryThreadMs) throw error
      }
    }
  }

  /** Resolves when the environment runs. It keeps a lease of its own until it has stopped. */
  private async supervise(settings: Settings, memory: SharedMemory, claim: Claim, takesOver: boolean): Promise<void> {
    const { actors, address, spawnReplication, spawnServer } = this.parts
    const supervisor = new Supervisor(settings, actors, spawnReplication, memory)
    const seat = { ownerAddress: claim.address, hostThreadId: address.hostThreadId }
    const servers = new ServingThreads(settings, (isCommand) => spawnServer(settings.home, isCommand))
    const listener = new Listener(supervisor, servers, seat)
    // Were the supervisor just to end, the directory would be free while the members still write to it.
    const scope = new FaultScope((error) => supervisor.thread.fail(`its supervisor crashed: ${messageOf(error)}`))
    claim.onLost = (cause) => supervisor.thread.fail(cause)
    this.lease.take()
    supervisor.onStopped.add(async () => {
      scope.close()
      await claim.release()
      if (settings.isTemporary && !stopIfHomeIsLost(settings, supervisor.thread))
        await removeTemporaryDirectory(settings.home)
      reclaimSharedMemory(memory)
      this.lastStopMs = nowMs()
      this.giveBackLease()
    })
    try {
      await scope.run(() => (takesOver ? listener.welcomeBack() : supervisor.start()))
    } catch (error) {
      supervisor.thread.fail(error)
      await supervisor.stop()
      throw error
    }
    claim.server.on('connection', (socket) => scope.run(() => listener.receive(socket)))
  }

  /** Resolves when the standby has retired. */
  private async standBy(member: Attachment, replyTo: string, report: Report): Promise<void> {
    const standby = new Standby(member, report, (claim) => this.supervise(member.settings, member.memory, claim, true))
    const scope = new FaultScope((error) => standby.fail(`a standby crashed: ${messageOf(error)}`))
    this.standbys.set(replyTo, standby)
    try {
      await scope.run(() => standby.run())
    } finally {
      this.standbys.delete(replyTo)
      scope.close()
      reclaimSharedMemory(member.memory)
    }
  }
}
