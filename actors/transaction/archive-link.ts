import { MessageChannel, type MessagePort } from 'node:worker_threads'
import { ClowderError, messageOf } from '../../src/common/errors.js'
import { ArchiveService } from '../../src/engine/archive/archive-service.js'
import type { Engine, Membership } from '../../src/engine/engine.js'
import { Peer, type Caller } from '../../src/engine/rpc.js'
import { nextTurn } from '../../src/runtime/clock.js'
import { restarted } from '../../src/runtime/memory/thread.js'
import { spawnThread } from '../../src/runtime/threads/spawn.js'

/** The first message to an archive's thread. */
export interface ArchiveStart extends Membership {
  serves: MessagePort
}

/** The archiver's way to its `ArchiveService`. */
export interface ArchiveLink extends Caller<ArchiveService> {
  readonly hasEnded: boolean
  /** When this resolves, the service touches no file or region any more. */
  close(): Promise<void>
}

export type LinkArchive = (engine: Engine) => ArchiveLink

/** A thread for each archive, since a disk that hangs would also use up the few threads that Node has for file calls. */
export const onOwnThread: LinkArchive = ({ settings, memory, thread }) => {
  const worker = spawnThread('archive', 'archive')
  const { port1, port2 } = new MessageChannel()
  worker.postMessage({ settings, memory, slot: thread.slot, serves: port2 } satisfies ArchiveStart, [port2])
  const peer = new Peer<ArchiveService>(port1)
  const link = {
    hasEnded: false,
    call: peer.call.bind(peer),
    async close() {
      peer.close(restarted())
      await worker.terminate()
    },
  }
  let cause: unknown = 'it has ended'
  worker.on('error', (error) => (cause = error))
  worker.on('exit', () => {
    link.hasEnded = true
    peer.close(new ClowderError('EIO', `the archive's thread failed (${messageOf(cause)})`))
    port1.close()
  })
  return link
}

/** For an actor that is driven with no threads. */
export const onThisThread: LinkArchive = ({ settings, fileSystem, log }) => {
  const service = new ArchiveService(settings.logArchive!, fileSystem, log)
  const link = {
    hasEnded: false,
    async call(method: keyof ArchiveService, ...args: unknown[]) {
      await nextTurn()
      if (link.hasEnded) throw restarted()
      return (service[method] as (...args: unknown[]) => never)(...args)
    },
    async close() {
      link.hasEnded = true
      service.detach()
    },
  }
  return link
}
