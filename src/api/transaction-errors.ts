// What every backend says of a transaction that is misused.
import { ClowderError, invalid } from '../common/errors.js'
import type { Phase } from './backend.js'
import type { HandleScope } from './handle-scope.js'

/** It throws instead if the handle has been closed, which is then the cause. */
export function unusable(scope: HandleScope, id: number, phase: Phase): ClowderError {
  scope.checkOpen()
  const state =
    phase === 'committing' ? 'is being committed' : phase === 'aborting' ? 'is being aborted' : `has been ${phase}`
  return invalid(
    `transaction ${id} ${state}, and ${phase === 'prepared' ? 'can only commit or abort' : 'cannot be used any more'}`,
  )
}

export const hasOpenChild = (id: number): ClowderError =>
  invalid(`transaction ${id} has an unresolved child. Commit or abort that first.`)

export const stillRunning = (id: number): ClowderError =>
  new ClowderError(
    'DB_SELF_DEADLOCK',
    `transaction ${id} has async operations under way, which a blocking call would keep from ending. Await them first.`,
  )
