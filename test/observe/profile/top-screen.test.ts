import { expect, it } from 'vitest'
import { waitOf } from '../../../src/observe/profile/analyse.js'
import { screenOf, topLines } from '../../../src/observe/profile/top-screen.js'
import { claim, object, wait } from './recordings.js'

function sample(atMs, n, waits = []) {
  const region = { regionWait: n, regionNowait: 99 * n }
  return {
    atMs,
    txn: { ...region, active: 3, commits: 1000 * n, aborts: n, byName: [] },
    lock: { ...region, requests: 4000 * n, conflicts: 10 * n, deadlocks: n },
    buffer: { ...region, requests: 100 * n, misses: 5 * n, pagesRead: 5 * n, pagesWritten: 0 },
    log: { ...region, bytesWritten: 2048 * n, syncs: 7 * n, retainedBy: {} },
    open: [],
    waits: waits.map(waitOf),
  }
}

const textOf = (before, now) => topLines('shop', before, now).map(({ text }) => text)
const treeOf = (...waits) => textOf(sample(0, 0), sample(1000, 0, waits)).slice(13)
const [slow, quick, late] = ['slow', 'quick', undefined].map((name, index) => claim(index + 1, name))

it("shows a group's sites, with their lag", () => {
  const sites = [
    { envId: 1, role: 'master', isConnected: true, lagBytes: 0, address: 'a:1' },
    { envId: 2, role: 'client', isConnected: false, lagBytes: 4096, address: 'b:1' },
  ]
  const group = { stat: { role: 'master', generation: 3, lagBytes: 4096 }, sites }
  expect(textOf(sample(0, 0), { ...sample(1000, 0), group }).slice(12, 15)).toEqual([
    'Replication      master                 4 KiB lag                 3 generation',
    'site 1           master connected         0 B lag        a:1',
    'site 2           client absent          4 KiB lag        b:1',
  ])
})

it('shows rates over the interval, not totals', () => {
  expect(textOf(sample(0, 10), sample(2000, 14)).slice(2, 8)).toEqual([
    'Transactions      2,000 commits/s           2 aborts/s            3 active',
    'Locks             8,000 requests/s         20 waits/s             2 deadlocks/s',
    'Cache               95% hit ratio          10 reads/s             0 writes/s',
    'Log               4 KiB written/s          14 syncs/s',
    '',
    'lock region         198 nowait/s            2 wait/s             1% had to wait',
  ])
})

it('shows no negative rate after the statistics are cleared', () => {
  expect(textOf(sample(0, 10), sample(1000, 1))[2]).toContain(' 1,000 commits/s')
})

it('draws a convoy under its head', () => {
  expect(treeOf(wait(object('b'), late, 0, 900, [quick]), wait(object('a'), quick, 0, 20, [slow]))).toEqual([
    '#1 "slow" (thread 1) blocks',
    '  └ #2 "quick" (thread 2) waits 20 ms for "a" in accounts (write)',
    '    └ #3 (thread 3) waits 900 ms for "b" in accounts (write)',
  ])
})

it("shows named transactions by their time in the interval, the oldest, and the range in a waiter's way", () => {
  const counts = (name, n) => {
    const failures = { aborts: n, deadlocks: n, conflicts: 0, timeouts: 0 }
    return { name, commits: 100 * n, ...failures, p50Ms: 2, p99Ms: 30, waitMs: 10 * n, totalMs: 40 * n }
  }
  const range = { object: object({ from: 'a', to: 'm' }) }
  const [before, now] = [sample(0, 0), sample(2000, 0, [wait(object('b'), quick, 0, 20, [slow], { range })])]
  before.txn.byName = [counts('idle', 50), counts('pay', 1)]
  now.txn.byName = [counts('idle', 50), counts('pay', 5)]
  now.open = [{ id: 1, name: 'slow', threadId: 1, ageMs: 4200, status: 'running' }]
  now.log.retainedBy = { id: 1 }
  expect(
    textOf(before, now)
      .slice(12)
      .map((line) => line.replace(/ +/g, ' ')),
  ).toEqual([
    'By name commits/s deadlocks/s conflicts/s timeouts/s waiting p50 p99',
    'pay 200 2 0 0 25% 2 ms 30 ms',
    'idle 0 0 0 0 0% 2 ms 30 ms',
    '',
    'Oldest transactions',
    '#1 "slow" (thread 1) open for 4.2 s, holds back the log',
    '',
    'Who blocks whom: 1 waiting',
    '#1 "slow" (thread 1), open for 4.2 s, blocks',
    ' └ #2 "quick" (thread 2) waits 20 ms for "b" in accounts (write), locked as part of range "a" to "m"',
  ])
})

it('shows each wait of an unbroken deadlock once', () => {
  expect(treeOf(wait(object('a'), quick, 0, 2, [slow]), wait(object('b'), slow, 0, 1, [quick]))).toHaveLength(3)
})

it("passes none of a user's control characters to the terminal", () => {
  const text = '\x1b[2J\n\x9b'
  const tree = treeOf(wait(object(text, text), claim(1, text), 0, 1, [claim(2, text)]))
  expect(tree.join('')).not.toMatch(/\p{Cc}/u)
  expect(tree[0]).toContain('\\u001b[2J')
})

it('fits the height of the terminal', () => {
  const lines = Array.from({ length: 30 }, (_, index) => ({ text: `line ${index}` }))
  const rows = screenOf(lines, 10, false).split('\n')
  expect([rows.length, rows[9]]).toEqual([10, expect.stringContaining('21 more lines')])
})
