import fc from 'fast-check'
import { beforeEach, expect, test } from 'vitest'
import { parseTaggedJson, toTaggedJson } from '../../../dist/src/tooling/formats/tagged-json.js'
import { coded } from '../../support/environments.js'
import { DUMPS, parseDump, SEED, sharedTools } from './helpers.js'

const tools = sharedTools()
beforeEach(() => tools.clear())

const JSONL = { format: 'jsonl' }

test('every value comes back from its JSON, which is one printable line', () => {
  const values = fc.anything({
    key: fc.oneof(fc.constantFrom('$bytes', '$object', '$date', '$Int8Array', '__proto__'), fc.string()),
    values: [
      fc.oneof(fc.double(), fc.bigInt(), fc.boolean(), fc.constantFrom(null, undefined, 2 ** 60)),
      fc.oneof(fc.string({ unit: 'binary' }), fc.date({ noInvalidDate: true }), fc.uint8Array().map(Buffer.from)),
    ],
    withMap: true,
    withSet: true,
    withTypedArray: true,
    maxDepth: 3,
  })
  fc.assert(
    fc.property(values, (value) => {
      const json = toTaggedJson(value)
      expect(json).not.toMatch(/[\p{Cc}\p{Zl}\p{Bidi_Control}]/u)
      expect(parseTaggedJson(json)).toEqual(value)
    }),
    { seed: SEED, numRuns: 500 },
  )
})

test('records are decoded, and only a dump of all databases names them', async () => {
  const users = await tools.env.openDatabase('users')
  await users.put(['user', 7n], { born: new Date(0), photo: Buffer.from('hi') })
  const record =
    '"key":["user",{"$bigint":"7"}],"value":{"born":{"$date":"1970-01-01T00:00:00.000Z"},"photo":{"$bytes":"aGk="}}'
  expect(await tools.dump('users', JSONL)).toBe(`{${record}}\n`)
  expect(await tools.dump(undefined, JSONL)).toBe(`{"database":"users",${record}}\n`)
  await tools.load('copy', `\ufeff# users\r\n\r\n {${record}}\t`, JSONL)
  expect([...(await tools.env.openDatabase('copy')).rangeSync()]).toEqual([...users.rangeSync()])
})

test('every kind of database keeps its settings and records', async () => {
  for (const [file, text] of DUMPS) await tools.load(file.startsWith('multi') ? undefined : file, text)
  const [before, lines] = [await tools.dump(undefined, { keys: true }), await tools.dump(undefined, JSONL)]
  await tools.clear()
  await tools.load(undefined, lines, JSONL)
  expect(parseDump(await tools.dump(undefined, { keys: true }))).toEqual(parseDump(before))
})

test.each([
  ['{"key":"b","value":', /it is not JSON/],
  ['["b",2]', /must be an object with "key" and "value", not an array/],
  ['{"key":"b"}', /must be an object/],
  ['{"key":"b","vaule":2}', /has "vaule"/],
  ['{"key":null,"value":2}', /'ordered' key encoding cannot hold null/],
  ['{"key":"b","value":{"$bytes":"*"}}', /\$bytes cannot be "\*"/],
  ['{"key":"b","value":{"$date":"01/02/2024"}}', /\$date cannot be/],
  ['{"key":"b","value":[9007199254740993]}', /cannot hold 9007199254740993 exactly/],
  ['{"key":"b","value":{"$date":"2024-02-30"}}', /\$date cannot be .* 2026-01-31/],
  ['[', /one record on each line/],
  ['{"key":"b","value":1e999}', /too large/],
  [`{"key":"b","value":${'['.repeat(2000)}${']'.repeat(2000)}}`, /nested deeper/],
  ['{"key":"b","value":2,"options":{"tpye":"hash"}}', /"tpye" is not an option/],
  [Buffer.from('{"key":"caf\u00e9","value":2}', 'latin1'), /not UTF-8/],
])('a bad line is reported by number, and nothing is loaded: %#', async (line, message) => {
  const input = Buffer.concat([Buffer.from('{"key":"9007199254740993","value":1}\n'), Buffer.from(line)])
  const loading = tools.load('new', input, JSONL)
  await expect(loading).rejects.toEqual(coded('EINVAL', message))
  await expect(loading).rejects.toThrow('input line 2: ')
  expect(await tools.env.listDatabases()).toEqual([])
})
