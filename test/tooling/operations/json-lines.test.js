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

test.each([
  ['{"$date":"2026-01-31 12:00:00+00"}', new Date('2026-01-31T12:00:00Z')],
  ['{"$date":"2026-01-31 12:00:00.123456-08"}', new Date('2026-01-31T20:00:00.123Z')],
  ['{"$date":"2026-01-31 12:00:00 +0530"}', new Date('2026-01-31T06:30:00Z')],
  ['{"$date":"1890-01-31 12:00:00+00:53:28"}', new Date('1890-01-31T11:06:32Z')],
  ['{"$bytes":"aGkx\\nMg==\\n"}', Buffer.from('hi12')],
  ['{"$bytes":"-_8"}', Buffer.from([0xfb, 0xff])],
  ['[0.10000000000000001,1.50000000000000000000,9007199254740992.0,0e-999,5e-324]', [0.1, 1.5, 2 ** 53, 0, 5e-324]],
])('%s, as other programs write it, is read', (json, value) => {
  expect(parseTaggedJson(json)).toEqual(value)
})

test('a double printed with any number of digits is never taken for a rounded one', () => {
  const doubles = fc.double({ noNaN: true, noDefaultInfinity: true }).filter((number) => number !== 0)
  const property = fc.property(doubles, fc.integer({ min: 16, max: 40 }), (number, digits) => {
    expect(parseTaggedJson(number.toExponential(digits))).toBe(number)
  })
  fc.assert(property, { seed: SEED, numRuns: 500 })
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
  ['{"key":"b","value":9007199254740993.0}', /cannot hold 9007199254740993.0 exactly/],
  ['{"key":"b","value":-9.007199254740993e15}', /cannot hold -9.007199254740993e15/],
  ['{"key":"b","value":0.12345678901234567890123}', /cannot hold/],
  ['{"key":"b","value":1E-400}', /cannot hold 1E-400/],
  ['{"key":"b","value":1.2345e-323}', /cannot hold/],
  ['{"key":"b","value":{"$bytes":"aGkxx"}}', /cut off/],
  ['{"key":"b","value":{"$bytes":"aGkxMj"}}', /cut off/],
  ['{"key":"b","value":{"$bytes":"aA="}}', /cut off/],
  ['{"key":"b","value":{"$Int8Array":"aGkxx"}}', /cut off/],
  ['{"key":"b","value":{"$date":"2026-01-31 12:00:00"}}', /with its zone/],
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
