import fs from 'node:fs'
import path from 'node:path'
import { open } from 'clowderdb'
import { expect, test } from 'vitest'
import { backUp } from '../../dist/src/api/local/backup.js'
import { engineClientOf } from '../../dist/src/api/internals.js'
import { coded, openEnvironment, scratchDirectory } from '../support/environments.js'
import { changeFile, filesOf } from '../support/files.js'

const ACCOUNTS = 3000
const SMALL = { cacheSize: 512 * 1024, logFileSize: 64 * 1024 }

const sessionOf = (env) => engineClientOf(env).membership
const newPath = () => path.join(scratchDirectory(), 'new', 'copy')

async function openBank(options) {
  const env = await openEnvironment(options)
  const accounts = await env.openDatabase('accounts')
  env.transactionSync((txn) => {
    for (let id = 0; id < ACCOUNTS; id++) accounts.putSync(id, { balance: 100, note: 'x'.repeat(400) }, { txn })
  })
  let count = 0
  const transfer = () => {
    const change = (id, amount, txn) => {
      const balance = accounts.getSync(id, { txn }).balance + amount
      accounts.putSync(id, { balance, note: 'y'.repeat((count * 37) % 900) }, { txn })
    }
    env.transactionSync((txn) => {
      change((++count * 7919) % ACCOUNTS, -7, txn)
      change((count * 104729) % ACCOUNTS, 7, txn)
    })
  }
  return { env, accounts, transfer }
}

async function totalIn(home) {
  const accounts = await (await openEnvironment({ create: false }, home)).openDatabase('accounts', { create: false })
  const records = [...accounts.rangeSync()]
  expect(records).toHaveLength(ACCOUNTS)
  return records.reduce((total, { value }) => total + value.balance, 0)
}

test('a backup during transfers, eviction, checkpoints and a removal has the right total', async () => {
  const { env, transfer } = await openBank(SMALL)
  const doomed = await env.openDatabase('doomed')
  await env.checkpoint()
  await doomed.put('key', 'value')
  const unfinished = env.begin()
  await (await env.openDatabase('accounts')).put(-1, { balance: 1 }, { txn: unfinished })
  const copy = newPath()
  const chores = []
  await backUp(sessionOf(env), copy, () => {
    if (chores.length === 2) unfinished.abortSync()
    for (let count = 0; count < 60; count++) transfer()
    chores.push(chores.length === 0 ? env.removeDatabase('doomed') : env.checkpoint())
  })
  await Promise.all(chores)
  expect(env.bufferStat().evictions).toBeGreaterThan(0)
  expect(await totalIn(copy)).toBe(100 * ACCOUNTS)

  await env.checkpoint()
  expect(filesOf(env.home, 'log.').length).toBeLessThan(4)
  expect(filesOf(env.home, 'data.')).toHaveLength(2)
})

test('a backup has every commit, no open transaction, and DB_CONFIG; it starts again after a restart', async () => {
  const { env, accounts } = await openBank()
  fs.writeFileSync(path.join(env.home, 'DB_CONFIG'), 'set_tx_max 77\n')
  await env.checkpoint()
  await accounts.put(0, { balance: 101 })
  const copy = newPath()
  let pieces = 0
  await backUp(sessionOf(env), copy, () => ++pieces === 2 && sessionOf(env).engine.thread.requestRestart())
  expect(env.actorStat()[0].restarts).toBe(1)
  expect(await totalIn(copy)).toBe(100 * ACCOUNTS + 1)
  expect(fs.readFileSync(path.join(copy, 'DB_CONFIG'), 'utf8')).toBe('set_tx_max 77\n')

  await accounts.put(1, { balance: 1e6 }, { txn: env.begin() })
  fs.rmSync(path.join(env.home, 'DB_CONFIG'))
  const second = scratchDirectory()
  await env.backup(second)
  expect(await totalIn(second)).toBe(100 * ACCOUNTS + 1)
})

test('a page that reads torn comes from the cache, and one that is damaged fails the backup', async () => {
  const { env } = await openBank()
  await env.checkpoint()
  const file = path.join(env.home, filesOf(env.home, 'data.').sort().at(-1))
  changeFile(file, (bytes) => bytes.fill(7, 8192 * 5 + 4096, 8192 * 6))
  const copy = newPath()
  await env.backup(copy)
  expect(await totalIn(copy)).toBe(100 * ACCOUNTS)

  await env.close()
  const reopened = await open(env.home)
  const failed = newPath()
  await expect(reopened.backup(failed)).rejects.toEqual(coded('DB_CORRUPT', /page 5 of/))
  await reopened.close()
  expect(fs.readdirSync(failed)).toEqual([])
})

test('a backup overwrites nothing, and a newer format and a missing log are refused by name', async () => {
  const env = await openEnvironment()
  await (await env.openDatabase('pets')).put('Tom', 'cat')
  const copy = newPath()
  const outcomes = await Promise.allSettled([env.backup(copy), env.backup(copy)])
  expect(outcomes.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected'])
  const control = path.join(copy, 'control')
  const before = fs.readdirSync(copy)
  for (const taken of [copy, env.home]) await expect(env.backup(taken)).rejects.toEqual(coded('EINVAL', /not empty/))
  for (const bad of [control, '', undefined]) await expect(env.backup(bad)).rejects.toEqual(coded('EINVAL'))
  expect(fs.readdirSync(copy)).toEqual(before)

  changeFile(control, (bytes) => bytes[4]++)
  await expect(open(copy)).rejects.toEqual(coded('DB_VERSION_MISMATCH', /control has format version 2/))
  changeFile(control, (bytes) => bytes[4]--)
  for (const name of filesOf(copy, 'log.')) fs.rmSync(path.join(copy, name))
  await expect(open(copy)).rejects.toEqual(coded('DB_CORRUPT', /log file .* is missing/))
})

test('what a backup leaves when it is cut off is refused', async () => {
  const { env } = await openBank()
  await env.checkpoint()
  const [copy, cutOff] = [newPath(), newPath()]
  let pieces = 0
  await backUp(sessionOf(env), copy, () => ++pieces === 3 && fs.cpSync(copy, cutOff, { recursive: true }))
  await expect(open(cutOff)).rejects.toEqual(coded('DB_CORRUPT', /control is missing/))
})
