// Progress is drawn only once a command has run for a tenth of a second, so these tests add data until it has.
import path from 'node:path'
import { expect, test } from 'vitest'
import { openEnvironment, scratchDirectory } from '../../support/environments.js'
import { clowder } from './clowder.js'

const CLEAR_LINE = '\r\x1b[K'
const MAX_RECORDS = 1_000_000

/** Every line that the command has drawn. The last is empty, since the display is wiped. */
async function drawnBy(args) {
  const { status, stderr } = await clowder(args, { isTTY: true })
  const lines = stderr.split(CLEAR_LINE)
  expect([status, lines[0], lines.at(-1)]).toEqual([0, '', ''])
  return lines
}

async function fill(env, count) {
  const db = await env.openDatabase('db', { pageSize: 512 })
  env.transactionSync((txn) => {
    for (let key = 0; key < count; key++) db.putSync((key * 7919) % count, `value ${count}`, { txn })
  })
}

/** Gives `run` ever more records, until it has drawn each of the lines. */
async function expectDrawn(patterns, run) {
  let missing = patterns
  for (let count = 8000; missing.length > 0 && count < MAX_RECORDS; count *= 3) {
    const lines = await run(count)
    missing = missing.filter((pattern) => !lines.some((line) => pattern.test(line)))
  }
  expect(missing).toEqual([])
}

test('compact shows the database and its pages', async () => {
  const env = await openEnvironment()
  await expectDrawn([/^"db": (packing|moving) pages, \d+ of at most \d+$/], async (count) => {
    await fill(env, count)
    return drawnBy(['compact', '-h', env.home])
  })
  expect(await clowder(['compact', '-h', env.home])).toMatchObject({ status: 0, stderr: '' })
})

test('salvage counts the records that it has written', async () => {
  await expectDrawn([/^dumping "db": [\d,]+ records$/], async (count) => {
    const env = await openEnvironment()
    await fill(env, count)
    await env.close()
    return drawnBy(['dump', '--salvage', '-h', env.home, '-f', path.join(scratchDirectory(), 'dump')])
  })
})

test('restore shows each of its phases', async () => {
  await expectDrawn([/: [\d.,]+ M/, /^redoing the log$/, /^verifying$/], async (count) => {
    const [backup, logArchive, to] = ['backup', 'archive', 'to'].map((name) => path.join(scratchDirectory(), name))
    const env = await openEnvironment({ logArchive })
    await env.backup(backup)
    const db = await env.openDatabase('db')
    for (let key = 0; key < count / 1000; key++) await db.put(key, Buffer.alloc(1_000_000, key))
    await env.close()
    return drawnBy(['restore', '-b', backup, '-a', logArchive, to])
  })
})
