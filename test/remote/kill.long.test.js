import { spawn } from 'node:child_process'
import { once } from 'node:events'
import readline from 'node:readline'
import { fileURLToPath } from 'node:url'
import { expect, onTestFinished, test } from 'vitest'
import { findOwner } from '../../dist/src/runtime/ownership/index.js'
import { openEnvironment, scratchDirectory } from '../support/environments.js'
import { randomIntegers, seedOr } from '../support/seeds.js'
import { until } from '../support/waiting.js'

const KILLS = Number(process.env.KILLS ?? 100)
const [PROCESSES, ACCOUNTS] = [4, 20]
const TELLER = fileURLToPath(new URL('teller.js', import.meta.url))

test(`four processes transfer money through ${KILLS} kills, and no commit is lost or doubled`, async () => {
  const draw = randomIntegers(seedOr(18))
  const home = scratchDirectory()
  const first = await openEnvironment({}, home)
  const opening = await first.openDatabase('accounts')
  for (let account = 0; account < ACCOUNTS; account++) opening.putSync(account, 0)
  await first.close()

  const acknowledged = []
  const failures = []
  let started = 0
  function startTeller() {
    const child = spawn(process.execPath, [TELLER, home, String(++started), String(ACCOUNTS)])
    const teller = { child, commits: 0, errors: '', closed: once(child, 'close') }
    readline.createInterface(child.stdout).on('line', (id) => (teller.commits++, acknowledged.push(id)))
    child.stderr.on('data', (text) => (teller.errors += text))
    child.on('close', (_, signal) => (signal === 'SIGKILL' && !teller.errors) || failures.push(teller.errors))
    return teller
  }
  const kill = ({ child, closed }) => (child.kill('SIGKILL'), closed)
  const tellers = Array.from({ length: PROCESSES }, startTeller)
  onTestFinished(() => Promise.all(tellers.map(kill)))

  let ownersKilled = 0
  for (let kills = 0; kills < KILLS; kills++) {
    // Now and then one dies while it starts, or while the others are still taking over from the last.
    const isBlind = draw(5) === 0
    const before = tellers.map(({ commits }) => commits)
    const ready = () => tellers.filter(({ commits }, at) => isBlind || commits > before[at])
    await until(() => ready().length >= PROCESSES / 2 || failures.length > 0)
    expect(failures).toEqual([])
    const index = tellers.indexOf(ready()[draw(ready().length)])
    if ((await findOwner(home))?.pid === tellers[index].child.pid) ownersKilled++
    await kill(tellers[index])
    tellers[index] = startTeller()
  }
  await until(() => tellers.every(({ commits }) => commits > 0) || failures.length > 0)
  await Promise.all(tellers.map(kill))
  expect(failures).toEqual([])
  expect(ownersKilled).toBeGreaterThan(KILLS / 20)

  const env = await openEnvironment({}, home)
  const entries = (await (await env.openDatabase('ledger')).range().toArray()).map(({ value }) => value)
  const ids = new Set(entries.map(({ id }) => id))
  expect(ids.size).toBe(entries.length)
  expect(acknowledged.filter((id) => !ids.has(id))).toEqual([])
  const balances = new Array(ACCOUNTS).fill(0)
  for (const { from, to } of entries.filter((entry) => 'from' in entry)) {
    balances[from]--
    balances[to]++
  }
  expect((await (await env.openDatabase('accounts')).range().toArray()).map(({ value }) => value)).toEqual(balances)
})
