import { once } from 'node:events'
import { promisify } from 'node:util'
import { ClowderSessionStore } from 'clowderdb/session'
import express from 'express'
import session from 'express-session'
import { expect, onTestFinished, test } from 'vitest'
import { coded, scratchDirectory } from '../../support/environments.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { until } from '../../support/waiting.js'

const environmentWith = sharedEnvironments()
const call = (store, method, ...args) => promisify(store[method]).apply(store, args)

/** Returns a function that gets a path with the cookies of a visitor. */
async function serve(store, env) {
  const app = express().use(session({ store, secret: 'secret', resave: false, saveUninitialized: false }))
  app.get('/visit', ({ session }, response) => response.json((session.visits = (session.visits ?? 0) + 1)))
  app.get('/look', ({ session }, response) => response.json(session.visits ?? 0))
  app.get('/login', (request, response) =>
    request.session.regenerate(() => response.json((request.session.visits = 100))),
  )
  app.get('/logout', ({ session }, response) => session.destroy(() => response.json('bye')))
  app.get('/brief', ({ session }, response) => response.json((session.visits = session.cookie.maxAge = 50)))
  app.get('/ambient', ({ session }, response) => env.transaction(() => void response.json((session.visits = 7))))
  const server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
  onTestFinished(() => void server.close().closeAllConnections())
  return async (visitor, path) => {
    const response = await fetch(`http://127.0.0.1:${server.address().port}${path}`, { headers: visitor })
    for (const line of response.headers.getSetCookie()) visitor.cookie = line.split(';')[0]
    return response.json()
  }
}

test("an Express application's sessions are apart, outlive the store, and end with a login or a logout", async () => {
  const home = scratchDirectory()
  const [ada, bob] = [{}, {}]
  const first = new ClowderSessionStore(home)
  let get = await serve(first)
  expect([await get(ada, '/visit'), await get(ada, '/visit'), await get(bob, '/visit')]).toEqual([1, 2, 1])
  await first.close()

  const store = new ClowderSessionStore(home)
  get = await serve(store)
  const stolen = { ...ada }
  expect([await get(ada, '/look'), await get(ada, '/login'), await get(stolen, '/look')]).toEqual([2, 100, 0])
  await get(bob, '/logout')
  expect([await get(bob, '/look'), await call(store, 'length')]).toEqual([0, 1])
  expect(Object.values(await call(store, 'all'))).toMatchObject([{ visits: 100 }])
  await call(store, 'clear')
  expect(await get(ada, '/look')).toBe(0)
  await store.close()
})

test('a session expires with its cookie, and is saved by a response from an ambient transaction', async () => {
  const env = await environmentWith({ ambient: true })
  const get = await serve(new ClowderSessionStore(env, { database: 'web' }), env)
  const visitor = {}
  await get(visitor, '/ambient')
  expect(await get(visitor, '/look')).toBe(7)
  await get(visitor, '/brief')
  const db = await env.openDatabase('web')
  await until(async () => (await db.count()) === 0)
  expect(await get(visitor, '/look')).toBe(0)
})

test('touch changes the time but not the data, and revives nothing', async () => {
  const store = new ClowderSessionStore(await environmentWith({ ambient: true }), { ttlMs: 20 })
  const lasting = { expires: new Date(Date.now() + 3_600_000).toISOString() }
  await call(store, 'set', 'a', { cookie: { maxAge: 600_000 }, user: 'new' })
  await call(store, 'touch', 'a', { cookie: lasting, user: 'old' })
  await call(store, 'touch', 'missing', { cookie: lasting })
  await call(store, 'set', 'past', { cookie: { expires: new Date(0) } })
  expect(await call(store, 'all')).toEqual({ a: { cookie: lasting, user: 'new' } })
  await call(store, 'touch', 'a', { cookie: {} })
  await until(async () => (await call(store, 'get', 'a')) === null)

  await expect(call(store, 'set', 'b', { big: 1n })).rejects.toThrow(/BigInt/)
  await store.close()
  await expect(call(store, 'get', 'a')).rejects.toEqual(coded('EINVAL', /closed/))
})
