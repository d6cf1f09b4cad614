import { expect, test } from 'vitest'
import { QueuedCommits } from '../../../src/api/local/queued-commits.js'
import { Role, Waits } from '../../../src/regions/txn/group-layout.js'
import { Bell, Slot, ThreadWord, threadWord, Topic } from '../../../src/runtime/memory/control-layout.js'
import { Procedure, until, Wait } from '../../../src/runtime/memory/wait.js'
import { Threadless } from '../../support/threadless.js'

test('async commits are shipped together after their promise jobs, or before their thread blocks', async () => {
  const rig = await Threadless.open()
  const [db, caller] = [await rig.database(), rig.caller()]
  const { driver, group, log, thread } = caller.engine
  const takeBells = () => Atomics.exchange(thread.control.words, threadWord(Slot.Replication) + ThreadWord.Bell, 0)
  const afterPromiseJobs = () => new Promise((resolve) => process.nextTick(resolve))
  QueuedCommits.of(caller.engine)
  Object.assign(group, { role: Role.Master, waits: Waits.OtherSites, ackTimeoutMs: 600_000 })
  const [first, second] = [caller.begin(), caller.begin()]
  await caller.put(db, first, 'first', 'value')
  await caller.put(db, second, 'second', 'value')

  const commits = [caller.commit(first)]
  expect(takeBells()).toBe(0)
  await afterPromiseJobs()
  expect(takeBells()).toBe(Bell.Ship)

  commits.push(caller.commit(second))
  expect(takeBells()).toBe(0)
  driver.call(() => new Procedure(until(new Wait(() => true))))
  expect(takeBells()).toBe(Bell.Ship)
  await afterPromiseJobs()
  expect(takeBells()).toBe(0)

  group.acknowledged = log.end
  thread.broadcast(Topic.Group)
  await Promise.all(commits)
})
