import fc from 'fast-check'
import { expect, test } from 'vitest'
import { connectToOwner } from '../../../dist/src/runtime/ownership/index.js'
import { connect } from '../../../dist/src/tooling/connection/connect.js'
import { openEnvironment } from '../../support/environments.js'
import { damage, edits } from './fuzz.js'
import { SEED } from './helpers.js'

async function openPets() {
  const env = await openEnvironment()
  const pets = await env.openDatabase('pets')
  await pets.put('Tom', 'cat')
  async function expectUnharmed() {
    await expect.poll(() => env.txnStat().active).toBe(0)
    const connection = await connect(env.home)
    expect(await connection.call('get', { name: 'pets', key: 'Tom' })).toMatchObject({ isFound: true })
    await connection.close()
    expect(env.actorStat()[0].restarts).toBe(0)
  }
  return { env, expectUnharmed }
}

test('a damaged hello is hung up on, or answered with a coded error', async () => {
  const { env, expectUnharmed } = await openPets()
  const words = ['null\n', '"tool"', '[', '\n', '{"join":7}\n', 'x'.repeat(5000), '99']
  const property = fc.asyncProperty(edits(words), async (changes) => {
    const socket = await connectToOwner(env.home)
    socket.end(damage('{"tool":0}\n', changes)).resume()
    await new Promise((closed) => socket.on('close', closed))
  })
  await fc.assert(property, { seed: SEED, numRuns: 150 })
  await expectUnharmed()
})

test('any arguments to any operation give a result or a coded error', async () => {
  const { env, expectUnharmed } = await openPets()
  const names = fc.constantFrom(
    'stat',
    'dump',
    'load',
    'get',
    'put',
    'keys',
    'databases',
    'constructor',
    '__proto__',
    7,
  )
  const options = fc.constantFrom('name', 'key', 'format', 'source', 'subsystems', 'database', 'limit', 'keywords', 'x')
  const values = fc.oneof(
    fc.jsonValue(),
    fc.constantFrom('pets', 'print', 'plain', '', ['txn'], ['toString'], '\ud800'),
  )
  const connection = await connect(env.home)
  const property = fc.asyncProperty(names, fc.oneof(fc.jsonValue(), fc.dictionary(options, values)), (name, args) =>
    connection.call(name, args).then(
      () => true,
      ({ code }) => code === 'EINVAL' || code === 'ENOENT',
    ),
  )
  await fc.assert(property, { seed: SEED, numRuns: 1500 })
  await connection.close()
  await expectUnharmed()
})
