import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { open } from 'clowderdb'
import { afterAll, beforeAll, expect } from 'vitest'
import { LocalConnection } from '../../../dist/src/tooling/connection/local-connection.js'
import { seedOr } from '../../support/seeds.js'

const DUMP_FOLDER = path.join(import.meta.dirname, 'dumps')

/** What db5.3_dump wrote, by file name. */
export const DUMPS = new Map(
  fs.readdirSync(DUMP_FOLDER).map((name) => [name, fs.readFileSync(path.join(DUMP_FOLDER, name), 'latin1')]),
)

export const SEED = seedOr(20261220)

/** Each database's header lines and records, without what means nothing: a hash's order of keys, and its size. */
export function parseDump(text) {
  return text
    .split(/^DATA=END\n/m)
    .slice(0, -1)
    .map((section) => {
      const [header, records] = section.split(/^HEADER=END\n/m).map((part) => part.split('\n').slice(0, -1))
      const pairs = records.flatMap((key, index) => (index % 2 === 0 ? [[key, records[index + 1]]] : []))
      if (header.includes('type=hash')) pairs.sort(([a], [b]) => (a < b ? -1 : a > b ? 1 : 0))
      return { header: header.filter((line) => !line.startsWith('h_nelem=')), pairs }
    })
}

async function* piecesOf(input, pieceBytes) {
  const bytes = Buffer.from(input)
  for (let start = 0; start < bytes.length; start += pieceBytes) yield bytes.subarray(start, start + pieceBytes)
}

/** One environment for a whole test file, with the tools' operations run on the test's own thread. */
export function sharedTools() {
  const tools = {
    async run(name, args, input = '', pieceBytes = 65536) {
      const pieces = []
      const streams = { input: piecesOf(input, pieceBytes), output: async (bytes) => void pieces.push(bytes) }
      const result = await tools.connection.call(name, args, streams)
      return { result, pieces, text: Buffer.concat(pieces).toString() }
    },
    load: async (name, input, args, pieceBytes) =>
      (await tools.run('load', { source: 'input', format: 'dump', name, ...args }, input, pieceBytes)).result,
    dump: async (name, args) => (await tools.run('dump', { name, format: 'print', ...args })).text,
    async clear() {
      for (const name of await tools.env.listDatabases()) await tools.env.removeDatabase(name)
    },
  }
  beforeAll(async () => {
    tools.env = await open(fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-test-')), { durability: 'none' })
    tools.connection = new LocalConnection(tools.env)
  })
  afterAll(async () => {
    const verdict = await tools.env.verify()
    await tools.connection.close()
    fs.rmSync(tools.env.home, { recursive: true })
    expect(verdict).toEqual({ problems: [] })
  })
  return tools
}
