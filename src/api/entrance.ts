// How a thread comes to be a member of the engine in its own process, which it starts if need be.
import { errorFromData } from '../common/errors.js'
import { Serial } from '../common/serial.js'
import type { SupervisorReport } from '../engine/protocol.js'
import type { Settings } from '../engine/settings.js'
import { nowMs, sleep } from '../runtime/clock.js'
import { Polls } from '../runtime/memory/pacing.js'
import { collected } from '../runtime/memory/reclaim.js'
import { findOwner, inUseError, type Owner } from '../runtime/ownership/index.js'
import { SupervisorTask } from './supervisor-thread.js'
import { ThreadMembership } from './thread-membership.js'

/** This thread's membership for each directory. Its opens and closes take turns. */
const directories = new Map<string, { membership?: ThreadMembership; turns: Serial }>()

export interface Entered {
  readonly membership: ThreadMembership
  /** Call it once. */
  readonly leave: () => Promise<void>
}

/** If another process still has the directory after `waitMs`, that is DB_IN_USE. */
export async function enterEnvironment(settings: Settings, waitMs: number): Promise<Entered> {
  const { home } = settings
  const waitUntilMs = nowMs() + waitMs
  const entry = directories.get(home) ?? { turns: new Serial() }
  directories.set(home, entry)
  const inTurn = <T>(job: () => Promise<T>): Promise<T> =>
    entry.turns.run(job).finally(() => {
      if (!entry.membership && entry.turns.isIdle && directories.get(home) === entry) directories.delete(home)
    })
  const membership = await inTurn(async () => {
    if (!entry.membership || entry.membership.hasFailed) entry.membership = await joinOrStart(settings, waitUntilMs)
    entry.membership.handles++
    return entry.membership
  })
  const leave = (): Promise<void> =>
    inTurn(async () => {
      if (--membership.handles > 0) return
      if (entry.membership === membership) entry.membership = undefined
      await membership.leave().finally(() => membership.engine.releaseMemory())
      await collected()
    })
  return { membership, leave }
}

/** If the owner is in this process but refuses the join, it is shutting down, and the directory will soon be free. */
async function joinOrStart(settings: Settings, waitUntilMs: number): Promise<ThreadMembership> {
  for (;;) {
    const owner = (await findOwner(settings.home)) ?? (await startSupervisor(settings))
    if (owner && !owner.sameProcess) {
      if (nowMs() >= waitUntilMs) throw inUseError(settings.home, owner)
      await sleep(Math.min(Polls.OtherOwnerMs, waitUntilMs - nowMs()))
      continue
    }
    const membership = await ThreadMembership.join(settings.home)
    membership?.diagnostics.start(membership.engine.settings.instance === settings.instance)
    if (membership) return membership
    await sleep(Polls.OpenMs)
  }
}

/** Resolves to the other owner, if one has claimed the directory first. */
async function startSupervisor(settings: Settings): Promise<Owner | undefined> {
  let onReport!: (report: SupervisorReport) => void
  const reported = new Promise<SupervisorReport>((resolve) => (onReport = resolve))
  const task = await SupervisorTask.start({ supervise: settings }, onReport)
  const report = await reported
  task.close()
  if ('error' in report) throw errorFromData(report.error)
  return 'owner' in report ? report.owner : undefined
}
