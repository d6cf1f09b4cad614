import fc from 'fast-check'
import { expect, test } from 'vitest'
import { damage, edits } from './fuzz.js'
import { DUMPS, SEED, sharedTools } from './helpers.js'

const tools = sharedTools()
const RUNS = Number(process.env.RUNS ?? 150)

const DUMP_WORDS = [
  ...['\n', '\r', '\\', ' ', '=', '\0', '\ufeff', 'DATA=END\n', 'HEADER=END\n', 'VERSION=3\n', ' 4294967296\n', ' 0\n'],
  ...['keys=1\n', 're_len=2147483647\n', 'extentsize=2147483647\n', 'h_ffactor=2147483647\n', 'h_nelem=99999999999\n'],
  ...['db_pagesize=512\n', 'bt_minkey=65535\n', 'dupsort=1\n', 'renumber=1\n', 'type=queue\n', 'type=hash\n'],
  ...['key_encoding=ordered\n', 'value_encoding=msgpack\n', 'value_encoding=json\n', 'database=\\ff\n', 'database=\n'],
]
const JSON_WORDS = [
  '{',
  '[',
  '"',
  '\\',
  '\n',
  'null',
  '1e999',
  '"$set":',
  '"$map":',
  '"$object":',
  '"$date":',
  '"\\ud800"',
]
const JSON_LINES = [
  '{"database":"a","key":["k",{"$bigint":"7"}],"value":{"$map":[[1,{"$set":[{"$bytes":"aGk="}]}]]}}',
  '{"database":"b","key":3,"value":{"$Float32Array":"AAAAAA=="},"options":{"type":"queue","pageSize":512}}',
  '{"database":"c","key":"k","value":{"$date":"2024-02-01"},"options":{"type":"hash","duplicates":"sorted"}}',
].join('\n')

/** Damaged input either loads, and then reads back decoded, or is refused with EINVAL and leaves nothing. */
async function checkLoads(sound, cases) {
  const outcomes = { loaded: 0, refused: 0 }
  const property = fc.asyncProperty(
    cases,
    fc.integer({ min: 1, max: 5000 }),
    async ([input, name, args], pieceBytes) => {
      await tools.clear()
      const error = await tools.load(name, input, args, pieceBytes).then(
        () => undefined,
        (error) => error,
      )
      outcomes[error ? 'refused' : 'loaded']++
      if (!error) return void (await tools.dump(undefined, { format: 'jsonl' }))
      expect(error).toMatchObject({ code: 'EINVAL', message: expect.stringMatching(/^EINVAL: input[^\p{Cc}]*$/u) })
      expect(await tools.env.listDatabases()).toEqual([])
    },
  )
  await fc.assert(property, { seed: SEED, numRuns: RUNS, endOnFailure: true, examples: [[sound, 7]] })
  expect(Math.min(outcomes.loaded, outcomes.refused)).toBeGreaterThan(0)
  expect(tools.env.actorStat()[0].restarts).toBe(0)
}

test('damaged dumps', () =>
  checkLoads(
    [DUMPS.get('multi.print.dump'), undefined, {}],
    fc
      .tuple(fc.constantFrom(...DUMPS), edits(DUMP_WORDS))
      .map(([[file, text], changes]) => [damage(text, changes), file.startsWith('multi') ? undefined : 'fuzzed', {}]),
  ))

test('damaged JSON lines', () =>
  checkLoads(
    [JSON_LINES, undefined, { format: 'jsonl' }],
    edits(JSON_WORDS).map((changes) => [damage(JSON_LINES, changes), undefined, { format: 'jsonl' }]),
  ))

test('any bytes, as keys and values in each encoding', () => {
  const hex = fc.uint8Array({ maxLength: 12 }).map((bytes) => Buffer.from(bytes).toString('hex'))
  const claims = fc.constantFrom(
    '',
    '',
    '40',
    '50',
    'dc',
    'ddffffffff',
    'dfffffffff',
    'c6ffffffff',
    'c9ffffffff',
    'd401',
  )
  const field = fc.tuple(claims, hex).map((parts) => ` ${parts.join('')}\n`)
  const encodings = fc.constantFrom('key_encoding=ordered', 'value_encoding=msgpack', 'value_encoding=json')
  const caseOf = ([line, key, value]) => [
    `VERSION=3\ntype=btree\n${line}\nHEADER=END\n${key}${value}DATA=END`,
    'fuzzed',
    {},
  ]
  return checkLoads(caseOf(['key_encoding=ordered', ' 4061\n', ' 00\n']), fc.tuple(encodings, field, field).map(caseOf))
})
