import { NO_STACK } from '../../../src/observe/profile/recording.js'

export const stackOf = (...frames) => ({ frames, business: 0 })

export const object = (key, database = 'accounts') => ({ database, key })

export const claim = (locker, name, more = {}) => ({
  locker,
  rootId: locker,
  name,
  transaction: name,
  isTraced: false,
  threadId: locker,
  mode: 'write',
  stack: NO_STACK,
  ...more,
})

export const wait = (object, waiter, startMs, endMs, holders, more = {}) => ({
  object,
  waiter,
  startMs,
  endMs,
  holders,
  queued: [],
  outcome: 'granted',
  ...more,
})

export const stretch = ({ rootId }, part, startMs, endMs, more = {}) => ({
  rootId,
  part,
  startMs,
  endMs,
  preemptedMs: 0,
  from: NO_STACK,
  to: NO_STACK,
  isOpen: false,
  isLast: false,
  ...more,
})

export function recording(waits, more = {}) {
  const none = { waits: 0, waitMs: 0 }
  const waitMs = waits.reduce((sum, { startMs, endMs }) => sum + endMs - startMs, 0)
  return {
    startedAt: '2026-01-02T03:04:05.000Z',
    durationMs: 100,
    stacks: false,
    dropped: 0,
    deadlockCount: more.deadlocks?.length ?? 0,
    regions: [{ region: 'lock', wait: 1, nowait: 99, waitMs: 0.01 }],
    cache: { sizeBytes: 1 << 20, requests: 1000, misses: 0, evictions: 0 },
    overTime: { stepMs: 100, lock: [waitMs], mutex: [0], logSync: [0], pageRead: [0] },
    waits,
    deadlocks: [],
    stretches: [],
    conflicts: [],
    awaited: new Map(),
    transactions: [],
    snapshots: [],
    commits: 0,
    logSyncs: 0,
    ...more,
    causes: { lock: { waits: waits.length, waitMs }, mutex: none, logSync: none, pageRead: none, ...more.causes },
  }
}

/** Each member waits for `objects[index]`, which the next one holds. */
export const deadlock = (members, objects, upgrade = false) => ({
  atMs: 10,
  victim: members[0].locker,
  cycle: members.map((waiter, index) => ({
    object: objects[index],
    waiter,
    upgrade,
    scanned: false,
    holder: { ...members[(index + 1) % members.length], mode: upgrade ? 'read' : 'write' },
    queued: false,
  })),
})

/** A profile with something in every list, and `text` wherever a user's text can be. */
export function recordingWith(text, key = text) {
  const stack = stackOf({ function: text, file: `/app/${text}.js`, line: 7 })
  const [slow, quick] = [claim(1, text, { stack }), claim(2, 'quick', { stack, threadId: 1 })]
  const [hot, other] = [object(key, text), object([key, 1], text)]
  const waits = [wait(hot, quick, 0, 50, [slow]), wait(other, claim(3, 'late', { threadId: 1 }), 10, 51, [quick])]
  const deadlocks = [deadlock([slow, quick], [hot, other]), deadlock([slow, quick], [hot, hot], true)]
  return recording(waits, { deadlocks, stacks: true })
}
