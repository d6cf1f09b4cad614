import { beforeEach, describe, expect, test } from 'vitest'
import { coded } from '../../support/environments.js'
import { DUMPS, parseDump, sharedTools } from './helpers.js'

const tools = sharedTools()
beforeEach(() => tools.clear())

const dumpOf = (records, ...header) =>
  ['VERSION=3', 'format=print', 'type=btree', ...header, 'HEADER=END', ...records, 'DATA=END', ''].join('\n')
const recordsOf = async (name) => parseDump(await tools.dump(name, { keys: true }))[0].pairs

test.each([...DUMPS.keys()])("Berkeley DB's %s loads, and dumps the same", async (file) => {
  const text = DUMPS.get(file)
  const name = file.startsWith('multi') ? undefined : 'loaded'
  await tools.load(name, text, {}, 97)
  const dumped = await tools.dump(name, { format: file.split('.')[1], keys: file.includes('-keys') })
  expect(parseDump(dumped)).toEqual(parseDump(text))
})

test('a dump is binary unless options say otherwise, and other encodings travel in the header', async () => {
  await tools.load('bytes', dumpOf([' Tom', ' cat']))
  expect(await (await tools.env.openDatabase('bytes')).get(Buffer.from('Tom'))).toEqual(Buffer.from('cat'))
  await tools.load('text', dumpOf([' Tom', ' 7']), { keywords: ['key_encoding=utf8', 'value_encoding=json'] })
  expect(await (await tools.env.openDatabase('text')).get('Tom')).toBe(7)

  await tools.clear()
  const name = ' caf\u00e9\\\n'
  await (await tools.env.openDatabase(name)).put(['user', 1], { born: new Date(5), ids: [1n] })
  const dumped = await tools.dump()
  expect(dumped).toContain('key_encoding=ordered\nvalue_encoding=msgpack\n')
  expect(await tools.dump(undefined, { berkeley: true })).toBe(dumped.replace(/^\w+_encoding=.*\n/gm, ''))
  await tools.clear()
  await tools.load(undefined, dumped)
  expect(await (await tools.env.openDatabase(name)).get(['user', 1])).toEqual({ born: new Date(5), ids: [1n] })
})

test('a dump is one snapshot of all databases, and a large value goes out in pieces', async () => {
  const large = Buffer.from(Array.from({ length: 1_200_000 }, (_, index) => index % 251))
  const [first, second] = await Promise.all(
    ['first', 'second'].map((name) => tools.env.openDatabase(name, { valueEncoding: 'binary' })),
  )
  await first.put('large', large)
  await second.put('key', Buffer.from('before'))
  const pieces = []
  const output = async (bytes) => void (pieces.push(bytes) === 1 && (await second.put('key', Buffer.from('after'))))
  await tools.connection.call('dump', { format: 'bytevalue' }, { output })
  expect(Math.max(...pieces.map(({ length }) => length))).toBeLessThan(300_000)
  await tools.clear()
  await tools.load(undefined, Buffer.concat(pieces))
  expect(large.equals(await (await tools.env.openDatabase('first')).get('large'))).toBe(true)
  expect(String(await (await tools.env.openDatabase('second')).get('key'))).toBe('before')
})

test('plain lines, -n and -t', async () => {
  await tools.load('pets', 'Tom\ncat\n\n\\00\\\\\n', { format: 'plain' })
  const result = await tools.load('pets', 'Rex\ndog\nTom\nlion\n', { format: 'plain', noOverwrite: true })
  expect(result).toEqual({ loaded: 1, skipped: 1, firstSkippedLine: 3 })
  expect((await recordsOf('pets')).flat()).toEqual([' ', ' \\00\\\\', ' Rex', ' dog', ' Tom', ' cat'])

  await expect(tools.load('pets', 'a\nb\n\n\n', { format: 'plain' })).rejects.toEqual(
    coded('EINVAL', /line 4: two blank/),
  )

  await tools.load('lines', 'one\ntwo\nthree', { format: 'plain', type: 'recno' })
  await tools.load('lines', 'ONE', { format: 'plain' })
  expect((await recordsOf('lines')).flat()).toEqual([' 1', ' ONE', ' 2', ' two', ' 3', ' three'])
  await (await tools.env.openDatabase('lines')).delete(2)
  expect((await tools.run('dump', { name: 'lines', format: 'print' })).result).toEqual({ renumbered: ['lines'] })

  await tools.load('hashed', dumpOf([' a', ' b'], 'recnum=1'), { type: 'hash' })
  expect((await tools.env.openDatabase('hashed')).type).toBe('hash')
})

describe('a file as people save it', () => {
  const clean = dumpOf([' caf\u00e9', ' a\tb ', ' ', ' '], 'db_pagesize=4096')
  test.each([
    ['CRLF', clean.replaceAll('\n', '\r\n')],
    ['CR', clean.replaceAll('\n', '\r')],
    ['a byte-order mark', `\ufeff${clean}`],
    ['two files joined', `\ufeff${clean}\ufeff${clean}`],
    ['UTF-16', Buffer.from(`\ufeff${clean}`, 'utf16le')],
    ['big-endian UTF-16', Buffer.from(`\ufeff${clean}`, 'utf16le').swap16()],
    ['no final newline', clean.trimEnd()],
    [
      'comments and blank lines',
      `# pets\n\n${clean.replace('type', '\n # kind\ntype').replace('DATA', '# x\nDATA')}\n\n`,
    ],
    [
      'any letter case',
      clean.replace(/^\w+=.*/gm, (line) => (line[0] < 'a' ? line.toLowerCase() : line.toUpperCase())),
    ],
    ['tabs and spaces', clean.replace(/^(\w+)=(.*)/gm, '$1 =\t$2 ')],
  ])('%s', async (_, input) => {
    await tools.load('saved', input, {}, 5)
    expect((await recordsOf('saved')).flat()).toEqual([' ', ' ', ' caf\\c3\\a9', ' a\\09b '])
  })
})

describe('bad input is reported by line, and changes nothing', () => {
  const good = [' Rex', ' wolf', ' Tom', ' lion']
  test.each([
    ['', /input: the dump is empty/],
    ['Tom\ncat\n', /line 1: a dump starts with VERSION=3.* use -T/],
    ['{"key":1}\n', /line 1: .*--jsonl/],
    ['VERSION=4\n', /line 1: "4" is not one of/],
    [dumpOf(good, 'dupsrot=1'), /line 4: "dupsrot" is not a keyword.*dupsort/],
    [dumpOf(good, 'db_pagesize=1000'), /line 4: .*power of two/],
    [dumpOf(good, 'duplicates=1'), /line 5: "pets" exists with duplicates unset/],
    [dumpOf(good).replace('type=btree\n', ''), /line 3: the header has no type/],
    [dumpOf([...good, ' odd']), /line 10: the key on line 9 has no value/],
    [dumpOf([...good, ' a', ' \\4']), /line 10: the backslash in column 2/],
    [dumpOf([...good, '', ' a']), /line 9: .*empty/],
    [dumpOf([...good, 'a', 'b']), /line 9: "a" is neither/],
    [dumpOf([...good, ` ${'k'.repeat(9000)}`, ' v']), /line 9: the key has 9000 bytes/],
    [dumpOf([...good, ' \\ff', ' v']), /line 9: the key is not in the 'utf8' encoding/],
    [dumpOf(good).replace('print', 'bytevalue'), /line 5: column 2 should start two hex digits/],
    [dumpOf(good).replace('DATA=END\n', ''), /line 8: the dump is cut short/],
    [dumpOf(good, 'database=a') + dumpOf(good, 'database=b'), /line 15: the input has several databases/],
    [Buffer.alloc(3_000_000, 'x'), /line 1 is longer than the limit/],
  ])('%#', async (input, message) => {
    const pets = await tools.env.openDatabase('pets', { keyEncoding: 'utf8', valueEncoding: 'utf8' })
    await pets.put('Tom', 'cat')
    await expect(tools.load('pets', input)).rejects.toEqual(coded('EINVAL', message))
    expect([...pets.rangeSync()]).toEqual([{ key: 'Tom', value: 'cat' }])
    expect(tools.env.txnStat().active).toBe(0)
  })

  test('the databases that it created are gone', async () => {
    const input = dumpOf(good, 'database=a') + dumpOf([...good, 'bad'], 'database=b')
    await expect(tools.load(undefined, input)).rejects.toEqual(coded('EINVAL', /line 20: .* Nothing was loaded/))
    await expect(tools.load(undefined, dumpOf(good))).rejects.toEqual(coded('EINVAL', /does not name its database/))
    expect(await tools.env.listDatabases()).toEqual([])
  })
})

describe('long keys', () => {
  const recordWithKeyOf = (bytes) => [` ${'k'.repeat(bytes)}`, ' v']
  const pageSizeOf = async (name) => (await (await tools.env.openDatabase(name)).stat()).pageSize

  test.each([
    [1322, [], 4096],
    [1400, [], 8192],
    [1322, ['type=hash'], 8192],
    [2687, ['dupsort=1'], 16384],
    [21_802, [], 65536],
  ])('one of %i bytes under %j gets pages of %i', async (bytes, header, pageSize) => {
    await tools.load('long', dumpOf([' a', ' b', ...recordWithKeyOf(bytes)], 'db_pagesize=4096', ...header))
    expect([await pageSizeOf('long'), (await recordsOf('long')).length]).toEqual([pageSize, 2])
  })

  test('those of JSON lines count as they are encoded', async () => {
    await tools.load('long', JSON.stringify({ key: ['é'.repeat(1500)], value: 1 }), { format: 'jsonl' })
    expect(await pageSizeOf('long')).toBe(16384)
  })

  test('where the page size is settled, the error names a flag that works', async () => {
    const late = dumpOf([' a', ` ${'v'.repeat(4_200_000)}`, ...recordWithKeyOf(3000)])
    await expect(tools.load('long', late)).rejects.toEqual(coded('EINVAL', /line 7: .*again with -c db_pagesize=16384/))
    await tools.load('long', late, { keywords: ['db_pagesize=16384'] })
    const longer = dumpOf(recordWithKeyOf(6000))
    await expect(tools.load('long', longer)).rejects.toThrow('under a new name with -c db_pagesize=32768')
    await expect(tools.load('new', longer, { keywords: ['db_pagesize=512'] })).rejects.toThrow('db_pagesize=32768')
    await expect(tools.load('new', dumpOf(recordWithKeyOf(30_000)))).rejects.toThrow('largest pages hold only 21802')
  })
})

describe("mdb_dump's printable text", () => {
  const load = (value, ...keywords) => tools.load('lmdb', dumpOf([' k', ` ${value}`], 'mapsize=1048576'), { keywords })

  test.each([
    ['a\\0a\\ff', [], 'a\n\xff'],
    ['b\\c\\41\\0A\\', [], 'b\\c\\41\\0A\\'],
    ['\\\\\\0a', ['backslashes=bare'], '\\\\\n'],
    ['\\\\\\0a', ['backslashes=doubled'], '\\\n'],
  ])('%s with %j is read', async (text, keywords, value) => {
    await load(text, ...keywords)
    expect((await (await tools.env.openDatabase('lmdb')).get(Buffer.from('k'))).toString('latin1')).toBe(value)
  })

  test.each(['a\\\\b', 'C:\\data\\x'])('%s can be read in two ways, and is refused', async (text) => {
    await expect(load(text)).rejects.toEqual(coded('EINVAL', /line 7: .*without -p/))
  })
})
