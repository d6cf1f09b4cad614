// Decides what runs again after a restart in place: a step's procedure, a call to an actor, or a caller's transaction.
// Nothing else retries after DB_RESTARTED.
import { codeOf } from '../../common/errors.js'
import { restarted } from './thread.js'
import { perform, type Procedure } from './wait.js'

export const isRestart = (error: unknown): boolean => codeOf(error) === 'DB_RESTARTED'

/** Every procedure that a restart has cut off comes here, and either starts over or fails. */
export function startOver<T>(procedure: Procedure<T>, epoch: number): void {
  for (const free of procedure.onDrop ?? []) free()
  procedure.onDrop = undefined
  if (!procedure.firstStep) throw restarted()
  procedure.steps = perform(procedure.firstStep)
  procedure.epoch = epoch
}

/**
 * Runs `attempt` until no restart cuts it off, so it must be safe to repeat. `prepareNext` comes between two attempts.
 * If that gives false, there is nothing left to try on, and the caller gets the error.
 */
export async function acrossRestarts<T>(
  attempt: () => Promise<T>,
  prepareNext: () => boolean | void | Promise<void> = () => true,
): Promise<T> {
  for (;;) {
    try {
      return await attempt()
    } catch (error) {
      if (!isRestart(error) || (await prepareNext()) === false) throw error
    }
  }
}

/**
 * Whether `transaction` may run its function again after an attempt has failed for this. A restart from before the
 * attempt has ended something older, such as a locker, which no retry brings back.
 */
export const mayRunAgainAfter = (cause: unknown, attempt: { readonly wasRestarted: boolean }): boolean =>
  !isRestart(cause) || attempt.wasRestarted
