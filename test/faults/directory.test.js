import fs from 'node:fs'
import path from 'node:path'
import { open } from 'clowderdb'
import { expect, onTestFinished, test } from 'vitest'
import { startProcess } from '../runtime/ownership/helpers.js'
import { coded, openEnvironment, scratchDirectory } from '../support/environments.js'
import { isPending, PATIENCE_MS } from '../support/waiting.js'

const LOST = coded('DB_RUNRECOVERY', /its directory .* was removed or moved while it was open/)

async function openInside() {
  const home = path.join(scratchDirectory(), 'home')
  const env = await open(home)
  onTestFinished(() => env.close())
  const db = await env.openDatabase('db')
  await db.put('old', 1)
  return { home, env, db }
}

test('an idle environment whose directory is removed stops, and says why', async () => {
  const { home, db } = await openInside()
  fs.rmSync(home, { recursive: true })
  await expect.poll(() => db.get('old').catch((error) => error)).toEqual(LOST)
  expect(fs.existsSync(home)).toBe(false)
})

test('a directory that has taken the place of an open one is not touched, and opens afresh', async () => {
  const { home, env } = await openInside()
  fs.renameSync(home, `${home}.moved`)
  fs.mkdirSync(home)
  await expect(env.checkpoint()).rejects.toEqual(LOST)
  expect(fs.readdirSync(home)).toEqual([])
  expect(await (await openEnvironment({}, home)).listDatabases()).toEqual([])
  await env.close()
  expect(await (await (await openEnvironment({}, `${home}.moved`)).openDatabase('db')).get('old')).toBe(1)
})

test('with waitMs, open waits for the owner to go, and no longer than that', async () => {
  const home = scratchDirectory()
  const owner = startProcess()
  await owner.ask('claim', home)
  const patient = openEnvironment({ waitMs: PATIENCE_MS }, home)
  expect(await isPending(patient, 50)).toBe(true)
  await owner.ask('release')
  await (await patient).close()
  await owner.ask('claim', home)
  await expect(open(home, { waitMs: 60 })).rejects.toEqual(coded('DB_IN_USE', /waitMs/))
  await expect(open(home, { waitMs: -1 })).rejects.toEqual(coded('EINVAL', /waitMs/))
})

test("a user's files are neither deleted, written over nor backed up", async () => {
  const home = scratchDirectory()
  // The third has the name that the first database would get.
  const files = { 'data.20261224': 'x'.repeat(40_000), 'data.20261225': '', 'data.0000800c': 'mine' }
  Object.assign(files, { 'data.00000001': 'mine', 'data.ffffffff': 'mine', 'log.20261224120000': 'mine' })
  for (const [name, text] of Object.entries(files)) fs.writeFileSync(path.join(home, name), text)
  fs.mkdirSync(path.join(home, 'data.20261226'))
  const backup = path.join(scratchDirectory(), 'backup')
  const env = await openEnvironment({}, home)
  for (const name of ['kept', 'removed']) await (await env.openDatabase(name)).put('key', name)
  await env.checkpoint()
  await env.removeDatabase('removed')
  await env.backup(backup)
  await env.close()
  expect(await (await (await openEnvironment({}, home)).openDatabase('kept')).get('key')).toBe('kept')
  for (const [name, text] of Object.entries(files)) expect(fs.readFileSync(path.join(home, name), 'utf8')).toBe(text)
  const ownData = (directory) => fs.readdirSync(directory).filter((name) => /^data\./.test(name) && !(name in files))
  expect(fs.readdirSync(backup).filter((name) => name in files)).toEqual([])
  expect(ownData(home)).toEqual([...ownData(backup), 'data.20261226'])
})
