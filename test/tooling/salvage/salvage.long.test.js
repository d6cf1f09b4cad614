import fs from 'node:fs'
import path from 'node:path'
import { afterAll, beforeAll, expect, test } from 'vitest'
import os from 'node:os'
import { open } from '../../../dist/index.js'
import { coded, openEnvironment, scratchDirectory } from '../../support/environments.js'
import { changeFile, filesOf, flipBits } from '../../support/files.js'
import { randomIntegers, seedOr } from '../../support/seeds.js'
import { clowder } from '../cli/clowder.js'

const PAGE = 512
const KINDS = {
  tree: {},
  hash: { type: 'hash' },
  counted: { recordNumbers: true },
  sorted: { duplicates: 'sorted' },
  unsorted: { type: 'hash', duplicates: 'unsorted' },
  recno: { type: 'recno' },
  queue: { type: 'queue' },
  people: { expiry: true, changeFeed: true, indexes: { byN: { key: 'n' } } },
}

const root = fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-test-'))
/** A backup is what a crash leaves: some commits are only in its log, and its pages hold an unfinished transaction. */
const original = path.join(root, 'backup')
let whole, wholeText, files

const linesOf = (text) =>
  text
    .split('\n')
    .filter(Boolean)
    .map((line) => line.replace(/,"options":.*}$/, '}'))
const salvaged = async (home, ...args) => {
  const result = await clowder(['dump', '-h', home, '--salvage', '--jsonl', ...args])
  return { ...result, lines: linesOf(result.stdout) }
}

function copy() {
  const home = scratchDirectory()
  fs.cpSync(original, home, { recursive: true })
  return home
}

beforeAll(async () => {
  const env = await open(path.join(root, 'home'), { durability: 'none', logFileSize: 16 * 1024 })
  const databases = {}
  for (const [name, options] of Object.entries(KINDS)) {
    const db = (databases[name] = await env.openDatabase(name, { pageSize: PAGE, ...options }))
    for (let n = 1; n <= (name === 'tree' ? 900 : 120); n++) {
      const value = { n, text: 'ab'.repeat(n % 40 === 0 ? 700 : n % 20) }
      if (db.type === 'queue') db.appendSync(value)
      else db.putSync(options.duplicates ? n % 7 : n, value, options.expiry && n % 2 ? { ttlMs: 1e9 } : {})
    }
    for (const n of [3, 40]) db.deleteSync(n)
  }
  await (await env.openSequence('ids')).next()
  const { tree } = databases
  await tree.deleteRange({ gte: 300, lt: 400 })
  await env.checkpoint()
  const txn = env.begin()
  for (const n of [1, 80, 5000]) tree.putSync(n, 'never committed', { txn })
  tree.deleteSync(2, { txn })
  await env.checkpoint()
  for (let n = 1000; n < 1040; n++)
    await env.transaction((txn) => tree.put(n, `late ${n}`, { txn }), { durability: 'sync' })
  await env.backup(original)
  await txn.abort()
  whole = linesOf((await clowder(['dump', '-h', env.home, '--jsonl'])).stdout)
  wholeText = (await clowder(['dump', '-h', env.home, '-k'])).stdout
  const listing = (await clowder(['ls', '-h', env.home, '-l'])).stdout
  files = Object.fromEntries([...listing.matchAll(/^(\w+)\t.* file=(\S+)/gm)].map(([, name, file]) => [name, file]))
  await env.close()
})
afterAll(() => fs.rmSync(root, { recursive: true, force: true }))

const pagesOf = (file) => {
  const bytes = fs.readFileSync(file)
  return Array.from({ length: bytes.length / PAGE }, (_, page) => ({
    page,
    isLeaf: bytes[page * PAGE + 16] === 3 && bytes[page * PAGE + 17] === 0,
  }))
}

test('with no damage it equals a dump after recovery, and changes no file', async () => {
  const contents = () => fs.readdirSync(original).map((name) => fs.readFileSync(path.join(original, name), 'latin1'))
  const before = contents()
  expect(await clowder(['dump', '-h', original, '--salvage'])).toMatchObject({
    status: 0,
    stderr: '',
    stdout: wholeText,
  })
  expect((await salvaged(original)).lines).toEqual(whole)
  expect(contents()).toEqual(before)
  expect(await salvaged(original, 'nobody')).toMatchObject({ status: 3 })
  expect(await salvaged(scratchDirectory())).toMatchObject({ status: 3 })
  expect(await salvaged((await openEnvironment()).home)).toMatchObject({ status: 4 })
})

test('loses nothing with every page that is no leaf, nor with the control file', async () => {
  const home = copy()
  fs.rmSync(path.join(home, 'control'))
  for (const name of Object.values(files)) {
    const file = path.join(home, name)
    const others = pagesOf(file).filter(({ isLeaf, page }) => !isLeaf && page > 0)
    changeFile(file, (bytes) => others.forEach(({ page }) => bytes[page * PAGE + 100]++))
  }
  await expect(open(home)).rejects.toEqual(coded('DB_CORRUPT'))
  const { status, stderr, lines } = await salvaged(home)
  expect({ status, stderr }).toEqual({ status: 1, stderr: expect.stringMatching(/skipped in "tree": page \d+ of /) })
  expect(lines).toEqual(whole)
})

test('whatever page is damaged, it gives only true records, and names the page if any is missing', async () => {
  const random = randomIntegers(seedOr(1))
  const home = copy()
  let rounds = 0
  for (const [name, file] of Object.entries(files)) {
    const at = path.join(home, file)
    const expected = new Set((await salvaged(home, name)).lines)
    for (const page of [0, ...Array.from({ length: 3 }, () => random(pagesOf(at).length))]) {
      flipBits(at, page * PAGE + 200)
      const { status, stderr, lines } = await salvaged(home, name)
      flipBits(at, page * PAGE + 200)
      const strip = (line) => line.replace(/,"expires":.*}$/, '}')
      const known = new Set([...expected].map(strip))
      expect(
        lines.filter((line) => !known.has(strip(line))),
        `${name} ${page}`,
      ).toEqual([])
      expect(expected.size - lines.length, `${name} ${page}`).toBeLessThan(page === 0 ? 1 : 25)
      if (lines.length === expected.size) continue
      rounds++
      expect(status).toBe(1)
      expect(stderr).toMatch(new RegExp(`page ${page} of .*${file}|large value lacks a piece`))
    }
  }
  expect(rounds).toBeGreaterThan(3)
})

test('goes on past a damaged log record, and its dump loads', async () => {
  const home = copy()
  const log = (await clowder(['printlog', '-h', home])).stdout
  const lsn = Number([...log.matchAll(/^(\d+)\tchange .* old=none new=10 /gm)].at(-30)[1])
  const name = filesOf(home, 'log.').findLast((name) => parseInt(name.slice(4), 16) <= lsn)
  flipBits(path.join(home, name), 4096 + lsn - parseInt(name.slice(4), 16) + 30)
  await expect(open(home)).rejects.toEqual(coded('DB_CORRUPT'))
  const { status, stderr, stdout } = await clowder(['dump', '-h', home, '--salvage'])
  expect({ status, stderr }).toEqual({
    status: 1,
    stderr: expect.stringMatching(`skipped \\d+ bytes of log, in .*${name}`),
  })
  const loaded = scratchDirectory()
  expect(await clowder(['load', '-h', loaded], { input: stdout })).toMatchObject({ status: 0 })
  const lines = linesOf((await clowder(['dump', '-h', loaded, '--jsonl'])).stdout)
  expect(lines.toSorted()).toEqual(whole.filter((line) => !line.includes('late 1010')).toSorted())
})

test('dumps the files that a lost catalog no longer names', async () => {
  const home = copy()
  fs.rmSync(path.join(home, 'data.00008004'))
  const { stderr, lines } = await salvaged(home, files.hash)
  expect(stderr).toMatch(/skipped the names and options of 10 databases/)
  expect(lines).toHaveLength(118)
})
