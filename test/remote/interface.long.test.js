// The interface's own tests and the conformance traces, with every environment owned by a second process.
import { beforeEach, describe, vi } from 'vitest'
import { otherOwner } from '../support/other-owner.js'

vi.mock('clowderdb', async (original) => {
  const real = await original()
  return { ...real, open: (home, options) => real.open(home, { shared: true, ...options }) }
})

const FILES = [
  'conformance/traces.test.js',
  'api/ambient.test.js',
  'api/changes.test.js',
  'api/edits.test.js',
  'api/iteration.test.js',
  'api/misuse.test.js',
  'regions/lock/waits.test.js',
  'regions/txn/isolation.test.js',
  'regions/txn/lifetime.test.js',
  'regions/txn/retry.test.js',
  'storage/expiry/expiry.test.js',
  'storage/indexes/indexes.test.js',
]

/** Parts of the names of tests that cannot hold in another process, by the reason. */
const LEFT_OUT = {
  'it reaches into the engine': ['verify finds a consumer whose place', 'it waits for commits of any thread'],
  "the owner's settings are not compared": ['/cacheSize/ is named'],
  'a range fails at its first read, not at the call': ['the handle of a removed database'],
  'receipts are a required feature': ['what it cannot tell ends it'],
  'a call takes effect only after its round trip': ['that nobody awaits may lose a deadlock', 'granted too late'],
  'it makes 100,000 round trips': ['without one the table grows'],
  'a message names the process, not the thread': ['a lock timeout names the holder'],
}

otherOwner.use()
beforeEach(({ task, skip }) => {
  for (const [reason, names] of Object.entries(LEFT_OUT)) {
    if (names.some((name) => task.name.includes(name))) skip(reason)
  }
})
for (const file of FILES) describe(file, () => import(/* @vite-ignore */ `../${file}`))
