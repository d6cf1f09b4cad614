import fs from 'node:fs'
import path from 'node:path'
import { open } from 'clowderdb'
import { expect, test } from 'vitest'
import { coded, openEnvironment } from '../support/environments.js'
import { copyOfFixture } from '../support/features.js'
import { filesOf, flipBits } from '../support/files.js'
import { DATABASES, XID } from './fixtures/contents.js'

/** `harm` gets the path of the file whose name starts as given. */
function harmedFixture(prefix, harm) {
  const home = copyOfFixture('format-1')
  harm(path.join(home, filesOf(home, prefix).at(-1)))
  return home
}

const flip = (offset, bits) => (file) => flipBits(file, offset, bits)

function valuesOf(db, key) {
  const cursor = db.cursor()
  const values = []
  for (let entry = cursor.findSync(key); entry; entry = cursor.nextDuplicateSync()) values.push(entry.value)
  return values
}

// The first has an unrecovered log. The second is the same after release 0.1.0 has opened and closed it.
test.for(['format-1', 'format-1-closed'])(
  '%s, which has every kind of database, opens with all that it had',
  async (name) => {
    const env = await openEnvironment({ create: false }, copyOfFixture(name))
    expect(await env.listDatabases()).toEqual(Object.keys(DATABASES).sort())
    for (const [name, [options, records]] of Object.entries(DATABASES)) {
      const db = await env.openDatabase(name, options)
      expect([...db.rangeSync()], name).toHaveLength(records.length)
      for (const [key] of records) {
        const expected = records.filter(([other]) => other === key).map(([, value]) => value)
        expect(valuesOf(db, key), name).toEqual(expected)
      }
    }
    expect((await env.openDatabase('counted')).getAtSync(80)).toEqual({ key: 79, value: 'value 79' })
    expect((await env.openDatabase('queue')).appendSync('next')).toBe(61)

    const [prepared, ...others] = await env.recoverPrepared()
    expect([Buffer.from(prepared.xid).toString(), others]).toEqual([XID, []])
    await prepared.commit()
    expect((await env.openDatabase('btree')).getSync(XID)).toBe(XID)
  },
)

test.for([
  ['a flipped bit in the middle of the log', 'log.', flip(4096 + 1000), 'DB_CORRUPT', /log\.\w+ at byte \d+/],
  ['a missing control file', 'control', fs.rmSync, 'DB_CORRUPT', /control is missing/],
  ['a newer format', 'control', flip(4, 3), 'DB_VERSION_MISMATCH', /control has format version 2/],
])('%s is refused by name', async ([, prefix, harm, code, message]) => {
  await expect(open(harmedFixture(prefix, harm))).rejects.toEqual(coded(code, message))
})
