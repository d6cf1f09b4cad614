import { threadId, Worker } from 'node:worker_threads'
import { ClowderError, messageOf } from '../common/errors.js'
import { threadFile } from '../common/package-files.js'
import type { Attachment, SupervisorStart } from '../engine/protocol.js'
import type { Settings } from '../engine/settings.js'

/** Starts a supervisor's thread, or that of a member's standby, which may become one. */
export function spawnSupervisor(settings: Settings, standsBy?: Attachment): Worker {
  const workerData: SupervisorStart = { settings, hostThreadId: threadId, standsBy }
  return new Worker(threadFile('supervisor'), {
    name: standsBy ? 'clowderdb standby' : 'clowderdb supervisor',
    execArgv: [],
    workerData,
  })
}

export const couldNotStart = (cause: unknown): ClowderError =>
  new ClowderError('DB_RUNRECOVERY', `the engine's threads could not start (${messageOf(cause)})`, { cause })
