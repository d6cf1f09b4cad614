import { expect, test } from 'vitest'
import { openEnvironment } from '../../support/environments.js'

const large = (number) => `${number};`.padEnd(200)

/** Refused puts log nothing, so whatever they use up is unknown to the next run. */
async function putAfterRefusals(env, refusals, numbers) {
  const db = await env.openDatabase('db', { pageSize: 512 })
  db.putSync('taken', true)
  const refuse = () => db.put('taken', large(-1), { noOverwrite: true }).catch((error) => error.code)
  const codes = await Promise.all(Array.from({ length: refusals(env.logStat().current.offset) }, refuse))
  expect(new Set(codes)).toEqual(new Set(['DB_KEYEXIST']))
  for (const number of numbers) db.putSync(number, large(number))
  return db
}

test('large values keep apart after refused puts and a reopening', async () => {
  const before = await openEnvironment()
  let mark
  await putAfterRefusals(before, (logEnd) => (mark = logEnd + 4000) - logEnd, [0, 1])
  await before.close()
  const db = await putAfterRefusals(await openEnvironment({}, before.home), (logEnd) => mark - logEnd, [2, 3])
  expect([0, 1, 2, 3].map((number) => db.getSync(number))).toEqual([0, 1, 2, 3].map(large))
})
