import { expect, test } from 'vitest'
import { freePorts } from '../replication/network/helpers.js'
import { openEnvironment } from '../support/environments.js'
import { copyOfFixture, formatOf } from '../support/features.js'
import * as held from './fixtures/contents-2.js'

const FEATURES = ['indexes', 'expiry', 'sequences', 'changeFeed', 'compaction', 'sessions', 'membership']

const pairsOf = (db) => Array.from(db.rangeSync(), ({ key, value }) => [key, value]).sort(([a], [b]) => a - b)
const keysOf = (index, options) => Array.from(index.rangeSync(options), ({ key }) => key)

test.for(['format-2', 'format-2-closed'])(
  '%s, which has every required feature, opens with all that it had',
  async (name) => {
    const home = copyOfFixture(name)
    expect(formatOf(home)).toEqual({ version: 2, features: FEATURES })
    const env = await openEnvironment({ create: false }, home)

    // Only by its stored list is this site a majority.
    const [own, absent] = (await freePorts(2)).map((port) => `127.0.0.1:${port}`)
    await env.replication.join({ envId: 1, secret: 'secret', sites: { 1: own, 9: absent } })
    await env.replication.ready()
    expect(env.replication.sites().map(({ envId }) => envId)).toEqual(held.MEMBERS)

    const names = await env.listDatabases()
    expect(names).toEqual(['codes', 'compacted', 'users', 'visits'])
    const [codes, compacted, users, visits] = await Promise.all(names.map((name) => env.openDatabase(name)))
    expect([codes, compacted, users, visits].map(pairsOf)).toEqual([
      held.CODES,
      held.COMPACTED,
      held.USERS,
      [held.VISIT],
    ])
    expect(await codes.stat()).toMatchObject({ expiringRecords: held.CODES.length / 2 })
    expect(await (await env.openSequence('ids')).next()).toBe(held.FIRST_ID + 10)

    expect(await users.listIndexes()).toMatchObject(held.INDEXES)
    expect(keysOf(users.index('byEmail'), { limit: 5 })).toEqual([9, 19, 29, 39, 0])
    expect(keysOf(users.index('byCity'), { prefix: ['city 3'], reverse: true, limit: 2 })).toEqual([39, 35])
    expect(keysOf(users.index('byTag'), { gte: 4, lte: 4 })).toEqual([4, 9, 14, 19, 24, 29, 34, 39])

    const [prepared, ...others] = await env.recoverPrepared()
    expect([Buffer.from(prepared.xid).toString(), others]).toEqual([held.XID, []])
    await prepared.commit()
    expect(await users.index('byEmail').has(held.PREPARED_USER[1].email)).toBe(true)

    const unread = []
    for await (const { changes } of env.changes({
      databases: ['users'],
      consumer: 'mailer',
      until: await env.position(),
    })) {
      unread.push(...changes.map(({ key, value }) => [key, value]))
    }
    expect(unread).toEqual([...held.USERS.slice(held.USERS.length / 2), held.PREPARED_USER])
  },
)
