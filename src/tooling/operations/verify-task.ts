import { ThreadMembership } from '../../api/thread-membership.js'
import { errorToData, invalid, type ErrorData } from '../../common/errors.js'
import type { Engine } from '../../engine/engine.js'
import { verifyDatabase } from '../../engine/verify.js'
import { restarted } from '../../runtime/memory/thread.js'
import { Procedure, type Steps } from '../../runtime/memory/wait.js'

export interface VerifyTask {
  home: string
  fileId: number
  /** Of the hold under which files may be verified. */
  epoch: number
  /** A shared word each: set to stop the task, and counted up by it about once a page. */
  stop: Int32Array
  steps: Int32Array
}

export type VerifyOutcome = { problems: string[] } | { error: ErrorData }

const stopped = (): Error => invalid('the verification was stopped')

/** Checks one file of the environment that this process has open. */
export async function runVerifyTask(task: VerifyTask): Promise<VerifyOutcome> {
  let membership
  try {
    membership = Atomics.load(task.stop, 0) === 0 ? await ThreadMembership.join(task.home, true) : undefined
    if (!membership) throw stopped()
    const { engine } = membership
    return { problems: engine.driver.call(() => new Procedure(check(engine, task)), undefined) }
  } catch (error) {
    return { error: errorToData(error) }
  } finally {
    await membership?.leave()
  }
}

function* check(engine: Engine, { fileId, epoch, stop, steps }: VerifyTask): Steps<string[]> {
  if (engine.thread.epoch !== epoch) throw restarted()
  const work = verifyDatabase(engine, fileId)
  for (let progress = work.next(); ;) {
    if (progress.done) return progress.value
    yield progress.value
    Atomics.add(steps, 0, 1)
    progress = Atomics.load(stop, 0) === 0 ? work.next() : work.throw(stopped())
  }
}
