import type { Backend, BackendFeed, BackendFeeds, BackendLocks } from '../../../api/backend.js'
import { EnvironmentHandle } from '../../../api/environment.js'
import type { Environment, LockMode, Sequence, SequenceOptions } from '../../../api/types/index.js'
import { Bytes } from '../../../common/bytes.js'
import type { Lock } from '../../../common/errors.js'
import { overriding } from './overriding.js'
import { tracedDatabase } from './traced-database.js'
import { TracedTransactions, tracedOf } from './traced-transactions.js'
import { storedOf, type CallKind, type CallRecord, type TracedCall, type Tracer } from './tracer.js'

/** A handle all of whose calls go through the tracer. */
export const tracedEnvironment = (backend: Backend, home: string, tracer: Tracer): Environment =>
  new TracedEnvironment(backend, home, tracer)

const callOf = (tracer: Tracer, kind: CallKind, record: CallRecord): TracedCall => {
  record.sites = tracer.sites()
  return { kind, record }
}

class TracedEnvironment extends EnvironmentHandle {
  readonly #tracer: Tracer

  constructor(backend: Backend, home: string, tracer: Tracer) {
    super(tracedBackend(backend, tracer), home)
    this.#tracer = tracer
  }

  /** Most numbers come from a block that the handle keeps, and never reach the backend. */
  override openSequence(name: string, options?: SequenceOptions): Promise<Sequence> {
    const tracer = this.#tracer
    const numbering = (): TracedCall => callOf(tracer, 'sequence', { name: 'sequence.next', subject: name })
    return tracer.run(callOf(tracer, 'sequence', { name: 'openSequence', subject: name }), async () => {
      const sequence = await super.openSequence(name, options)
      return overriding(sequence, {
        next() {
          const call = numbering()
          return tracer.run(call, async () => (call.record.result = await sequence.next()))
        },
        nextSync() {
          const call = numbering()
          return tracer.runSync(call, () => (call.record.result = sequence.nextSync()))
        },
      })
    })
  }
}

function tracedBackend(backend: Backend, tracer: Tracer): Backend {
  const transactions = new TracedTransactions(backend, tracer)
  const { begin, beginAttempt, beginAttemptSync } = transactions
  const run = <R>(kind: CallKind, name: string, database: string | undefined, start: () => Promise<R>): Promise<R> =>
    tracer.run(callOf(tracer, kind, { name, database }), start)
  return overriding(backend, {
    begin,
    beginAttempt,
    beginAttemptSync,
    locks: tracedLocks(backend.locks, transactions, tracer),
    feeds: tracedFeeds(backend.feeds, tracer),
    database: (descriptor, readOnly) => tracedDatabase(backend.database(descriptor, readOnly), descriptor, tracer),
    findDatabase: (name, creation) => run('open', 'openDatabase', name, () => backend.findDatabase(name, creation)),
    listDatabases: () => run('open', 'listDatabases', undefined, () => backend.listDatabases()),
    removeDatabase: (old) => run('schema', 'removeDatabase', old.name, () => backend.removeDatabase(old)),
    renameDatabase: (old, name) => run('schema', 'renameDatabase', old.name, () => backend.renameDatabase(old, name)),
    flush: () => run('other', 'flush', undefined, () => backend.flush()),
    checkpoint: () => run('other', 'checkpoint', undefined, () => backend.checkpoint()),
  })
}

function tracedLocks(locks: BackendLocks, transactions: TracedTransactions, tracer: Tracer): BackendLocks {
  /** A tracer may put a request off, and the backend's own object is then used for another. */
  const object = new Bytes()
  const subjects = new WeakMap<Lock, string>()
  const requestOf = (name: string, locker: number, subject?: string): TracedCall => ({
    ...callOf(tracer, 'lock', { name, subject }),
    txn: transactions.open.get(locker),
  })
  const planned = (locker: number, mode: LockMode) => {
    const wanted = object.clone()
    const subject = storedOf(wanted)
    return {
      call: requestOf(`locks.get ${mode}`, locker, subject),
      choose: (): void => void locks.object.assign(wanted),
      note: (lock: Lock): Lock => (subjects.set(lock, subject), lock),
    }
  }
  return overriding(locks, {
    object,
    get(locker, mode, options) {
      const { call, choose, note } = planned(locker, mode)
      return tracer.run(call, () => (choose(), locks.get(locker, mode, options).then(note)))
    },
    getSync(locker, mode, options) {
      const { call, choose, note } = planned(locker, mode)
      return tracer.runSync(call, () => (choose(), note(locks.getSync(locker, mode, options))))
    },
    put: (lock) =>
      tracer.runSync(callOf(tracer, 'unlock', { name: 'locks.put', subject: subjects.get(lock) }), () =>
        locks.put(lock),
      ),
    vec: (locker, ...rest) => tracer.run(requestOf('locks.vec', locker), () => locks.vec(locker, ...rest)),
    vecSync: (locker, ...rest) => tracer.runSync(requestOf('locks.vec', locker), () => locks.vecSync(locker, ...rest)),
  })
}

function tracedFeeds(feeds: BackendFeeds, tracer: Tracer): BackendFeeds {
  const call = (name: string, kind: CallKind = 'feed'): TracedCall => callOf(tracer, kind, { name })
  const tracedFeed = (feed: BackendFeed): BackendFeed => {
    const { sites } = call('changes').record
    const descriptors = tracer.run({ kind: 'feed', record: { name: 'changes', sites } }, () => feed.descriptors)
    // Its first reader gets the error.
    descriptors.catch(() => undefined)
    return overriding(feed, {
      descriptors,
      read() {
        const record: CallRecord = { name: 'changes.next', sites }
        return tracer.run({ kind: 'feed', record }, () => feed.read())
      },
      acknowledge: (position, txn) =>
        tracer.run({ ...call('acknowledge'), txn: tracedOf(txn) }, () => feed.acknowledge(position, txn)),
    })
  }
  return overriding(feeds, {
    position: () => tracer.run(call('position'), () => feeds.position()),
    isOn: (descriptor) => tracer.run(call('openDatabase', 'fetch'), () => feeds.isOn(descriptor)),
    turn: (descriptor, isOn) => tracer.run(call('openDatabase'), () => feeds.turn(descriptor, isOn)),
    open: (...args) => tracedFeed(tracer.runSync(call('changes'), () => feeds.open(...args))),
    removeConsumer: (name) => tracer.run(call('removeConsumer'), () => feeds.removeConsumer(name)),
  })
}
