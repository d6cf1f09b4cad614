// Each fault is planted in a closed file, under a good checksum, so that only the checks of its kind can find it.
import fs from 'node:fs'
import path from 'node:path'
import { crc32 } from 'node:zlib'
import { expect, test } from 'vitest'
import { openEnvironment } from '../../support/environments.js'

const PAGE_BYTES = 512
const DIRECTORY = { type: 4, typeAt: 16, entriesAt: 32 }

const doubleOf = (number) => Buffer.from(new Float64Array([number]).buffer)

/** Every copy, since a page may also hold a stale one among its free bytes. */
function replaceIn(page, from, to) {
  for (let at; (at = page.indexOf(from)) >= 0;) page.set(to, at)
}

const FAULTS = {
  swapped: [
    { type: 'hash' },
    /has key \d+ out of order/,
    (page) => {
      if (page[DIRECTORY.typeAt] === DIRECTORY.type)
        page
          .subarray(DIRECTORY.entriesAt, DIRECTORY.entriesAt + 8)
          .swap64()
          .swap32()
    },
  ],
  rehashed: [
    { type: 'hash', keyEncoding: 'utf8' },
    /1 records that are not under their key's hash/,
    (page) => replaceIn(page, Buffer.from('key 123'), Buffer.from('key 12x')),
  ],
  ranked: [
    { recordNumbers: true },
    /record numbers that do not add up/,
    (page) => replaceIn(page, doubleOf(300), doubleOf(301)),
  ],
  tallied: [
    { type: 'recno' },
    /a count of 301 records where there are 300/,
    (page) => replaceIn(page, doubleOf(300), doubleOf(301)),
  ],
}

test('verify finds a misplaced bucket, a wrong hash and wrong counts', async () => {
  const env = await openEnvironment()
  for (const [name, [options]] of Object.entries(FAULTS)) {
    const db = await env.openDatabase(name, { ...options, pageSize: PAGE_BYTES })
    for (let number = 1; number <= 300; number++) db.putSync(db.type === 'recno' ? number : `key ${number}`, 0)
  }
  await env.close()
  const [, ...files] = fs.readdirSync(env.home).filter((name) => name.startsWith('data.'))
  for (const [index, [, , plant]] of Object.values(FAULTS).entries()) {
    const file = path.join(env.home, files[index])
    const bytes = fs.readFileSync(file)
    for (let start = 0; start < bytes.length; start += PAGE_BYTES) {
      const page = bytes.subarray(start, start + PAGE_BYTES)
      plant(page)
      page.writeUInt32LE(crc32(page.subarray(4), parseInt(path.extname(file).slice(1), 16)))
    }
    fs.writeFileSync(file, bytes)
  }
  const damaged = await openEnvironment({}, env.home)
  const { problems } = await damaged.verify()
  await damaged.close()
  for (const [name, [, problem]] of Object.entries(FAULTS)) {
    expect(problems.find((line) => line.startsWith(`"${name}"`))).toMatch(problem)
  }
})
