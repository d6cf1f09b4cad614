import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { openEnvironment } from '../../support/environments.js'
import { openShop } from './planted/shop.js'

const SHOP = join(import.meta.dirname, 'planted', 'shop.js')
/** A profile reports what took time. On a crowded machine that may truly be a pause of the whole process. */
const MEASURES_TIME = { retry: 2 }

function lineOf(cause) {
  const marks = (line) => line.split(' // ')[1]?.split(', ').includes(cause)
  return `${SHOP}:${readFileSync(SHOP, 'utf8').split('\n').findIndex(marks) + 1}`
}

async function profileOf(planted, rounds, each) {
  const lockTimeoutMs = planted === 'missing txn' ? 50 : 0
  const env = await openEnvironment({ durability: 'none', logFileSize: 1024 * 1024, lockTimeoutMs })
  const shop = await openShop(env, planted)
  await env.startProfile({ stacks: true })
  await shop.run(rounds, each)
  return env.stopProfile()
}

it.each([
  ['slow await', 'slow-holder', 'checkout', /across a slow await/, /Await the slow call before/, 3, 1],
  ['slow work', 'slow-holder', 'checkout', /while it computes/, /^Compute before/, 3, 1],
  ['blocked loop', 'event-loop-stall', 'checkout', /blocks the event loop/, /to a worker/, 2, 10],
  ['hot key', 'hot-key', 'checkout', /queue for "invoice"/, /openSequence.*db\.increment/, 5, 20],
  ['hot prefix', 'hot-prefix', 'checkout', /under \["tenant", 7\].* 100%/, /Split those records/, 5, 20],
  ['scan', 'scan-blocks-writers', 'report', /A scan in "report"/, /^It only reads.*snapshot/, 8, 3],
  ['upgrade', 'upgrade-deadlock', 'checkout', /Reading a key and then/, /^Read and write in one call/, 10, 1],
  ['scan upgrade', 'upgrade-deadlock', 'takeJob', /Scanning a range and then/, /^Scan with `forUpdate/, 10, 1],
  ['opposite orders', 'lock-order', 'checkout', /opposite orders/, /^Take keys in one order/, 10, 1],
  ['missing txn', 'missing-txn', 'checkout', /lacks \{ txn \}/, /^Pass `\{ txn \}`.*ambient/, 3, 1],
  ['conflicts', 'snapshot-conflicts', 'checkout', /snapshot conflicts/, /db\.update/, 10, 1],
])(
  '%s is the first finding, at its business line',
  MEASURES_TIME,
  async (planted, kind, transaction, title, remedy, rounds, each) => {
    const { findings, blockers } = await profileOf(planted, rounds, each)
    const site = lineOf(planted)
    expect(findings[0], JSON.stringify({ findings, blockers: blockers.slice(0, 2) })).toMatchObject({
      kind,
      transaction,
      site,
      title: expect.stringMatching(title),
      remedy: expect.stringMatching(remedy),
    })
    if (kind === 'slow-holder') expect(blockers[0].largest).toMatchObject({ from: site, to: lineOf('after the pause') })
    else expect(findings.map((finding) => finding.kind)).not.toContain('slow-holder')
  },
)

it('a long snapshot is the only finding, by its name', MEASURES_TIME, async () => {
  const { findings } = await profileOf('long snapshot', 8, 1)
  expect(findings).toMatchObject([{ kind: 'long-snapshot', transaction: 'export' }])
})

it('finds nothing when nothing is planted, and counts every transaction', MEASURES_TIME, async () => {
  const { findings, transactions } = await profileOf('nothing', 5, 20)
  expect(findings).toEqual([])
  expect(transactions).toMatchObject([{ name: 'checkout', commits: 2400, writes: 2400, aborts: 0, deadlocks: 0 }])
})
