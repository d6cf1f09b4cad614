// Faults in the passing of locks, which the tests of chains must find. Each returns the function that mends it.
import { Lockers } from '../../dist/src/regions/lock/lockers.js'
import { CommitQueue } from '../../dist/src/regions/txn/commit-queue.js'

function replace({ prototype }, name, faulty) {
  const sound = prototype[name]
  prototype[name] = faulty
  return () => (prototype[name] = sound)
}

export const PASSING_FAULTS = {
  'a commit does not wait for those that it has passed': () => replace(CommitQueue, 'isFinal', () => true),
  'an abort does not wait for them': () => replace(CommitQueue, 'awaitFinal', function* () {}),
  'a transaction from begin passes too': () =>
    replace(Lockers, 'passTicket', function (locker, ticket) {
      if (ticket !== 0) this.dependOn(locker, ticket)
      return ticket !== 0
    }),
}
