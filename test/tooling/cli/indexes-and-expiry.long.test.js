import { expect, test } from 'vitest'
import { expiryOf, putUntil } from '../../../dist/src/api/internals.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { clowder } from './clowder.js'

const environmentWith = sharedEnvironments()
const INDEXES = { 'by émail\n': { key: 'email', unique: true }, place: { key: ['city', '$key'] } }
const LATER = 4_000_000_000_000

async function filled(name, options) {
  const env = await environmentWith()
  const db = await env.openDatabase(name, { expiry: true, indexes: INDEXES, ...options })
  await putUntil(db, 1, { email: 'b', city: 'Oslo' }, {}, LATER)
  await db.put(2, { email: 'a', city: 'Rome' })
  await putUntil(db, 3, { email: 'c', city: 'Oslo' }, {}, 1)
  return { env, db, run: (args, input) => clowder([...args, '-h', env.home], { input }) }
}

test('ls and count read an index', async () => {
  const { run } = await filled('listed')
  const output = async (...args) => (await run(args)).stdout
  expect(await output('ls', 'listed', '--index', 'by émail\n')).toBe('a\t2\nb\t1\n')
  const inOslo = ['listed', '--index', 'place', '--json-key', '--prefix', '["Oslo"]']
  expect([await output('ls', '--json', ...inOslo), await output('count', ...inOslo)]).toEqual([
    '{"indexKey":["Oslo",1],"key":1}\n',
    '1\n',
  ])
  expect(await output('ls', '-l', 'listed')).toContain('index={"name":"place","key":["city","$key"]}')
  expect(await output('stat', '-d', 'listed')).toContain('1\tNumber of records that will expire')
  expect(await run(['ls', 'listed', '--index', 'none'])).toMatchObject({
    status: 3,
    stderr: expect.stringContaining('no index named "none"'),
  })
})

test.each([
  [[], { type: 'hash' }],
  [['-p'], { type: 'recno' }],
  [['--jsonl'], {}],
])('a dump %j carries indexes and expiry times', async (flags, options) => {
  const name = `dumped ${flags}`
  const { env, db, run } = await filled(name, options)
  const copy = async (to) => {
    const { stdout } = await run(['dump', ...flags, name])
    expect(await run(['load', ...flags.filter((flag) => flag !== '-p'), to], stdout)).toMatchObject({
      status: 0,
      stderr: '',
    })
    const loaded = await env.openDatabase(to, { expiry: true })
    expect(await loaded.listIndexes()).toEqual(INDEXES)
    return loaded
  }
  const loaded = await copy(`${name} copy`)
  expect(await loaded.index('place').range().toArray()).toEqual(await db.index('place').range().toArray())
  expect([await loaded.count(), await expiryOf(loaded, 1), await expiryOf(loaded, 2)]).toEqual([2, LATER, 0])
  await db.truncate()
  await copy(`${name} empty`)
})

test('a load that breaks a definition loads nothing, and leaves no index', async () => {
  const { env, db, run } = await filled('target')
  await env.openDatabase('plain')
  const fails = async (args, lines, message) =>
    expect(await run(['load', ...args], lines.join('\n'))).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(message),
    })
  const first = '{"key":7,"value":{"email":"x"},"options":{"indexes":{"more":{"key":"a"}}}}'
  await fails(['-n', '--jsonl', 'target'], [first, '{"key":8,"value":{"email":"a"}}'], /line 2: .*unique index/)
  await fails(['--jsonl', 'target'], ['{"key":9,"value":1}', first], /line 2: .*comes after records/)
  await fails(['--jsonl', 'target'], ['{"key":9,"value":1,"expires":5}'], /must be a time/)
  await fails(
    ['--jsonl', 'plain'],
    ['{"key":9,"value":1,"expires":{"$date":"2100-01-01T00:00:00Z"}}'],
    /without expiry/,
  )
  await fails(
    ['new'],
    ['VERSION=3', 'type=btree', 'expiry=1', 'HEADER=END', 'expires=5', 'DATA=END'],
    /no record after it/,
  )
  await fails(
    ['new'],
    ['VERSION=3', 'type=btree', 'index={"name":"a","key":"a"}', 'HEADER=END', 'DATA=END'],
    /no fields/,
  )
  expect([await db.count(), await db.listIndexes()]).toEqual([2, INDEXES])
  expect(await env.listDatabases()).not.toContain('new')
})
