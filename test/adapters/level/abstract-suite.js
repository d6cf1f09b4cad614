// Runs abstract-level's own suite, which prints TAP. It makes hundreds of databases, so they share one environment.
import suite from 'abstract-level/test/index.js'
import { open } from 'clowderdb'
import { ClowderLevel } from 'clowderdb/level'
import test from 'tape'

const home = process.argv[2]
const env = await open(home)
let count = 0

suite({ test, factory: (options) => new ClowderLevel(home, { database: `level ${count++}`, ...options }) })

test('the environment is sound', async (t) => {
  t.same(await env.verify(), { problems: [] })
  await env.close()
})
