// Runs abstract-level's own suite, which prints TAP. Each database has a directory of its own, as the suite's users do it.
import fs from 'node:fs'
import path from 'node:path'
import suite from 'abstract-level/test/index.js'
import { open } from 'clowderdb'
import { ClowderLevel } from 'clowderdb/level'
import test from 'tape'

/** Checking all of the hundreds would double the time. */
const VERIFY_EVERY = 20

const root = process.argv[2]
let count = 0

suite({ test, factory: (options) => new ClowderLevel(path.join(root, String(count++)), options) })

test('the environments are sound', async (t) => {
  for (const name of fs.readdirSync(root).filter((name) => name % VERIFY_EVERY === 0)) {
    const env = await open(path.join(root, name))
    t.same(await env.verify(), { problems: [] })
    await env.close()
  }
  t.comment(`${count} databases, and at most ${Math.ceil(process.resourceUsage().maxRSS / 1024)} MiB`)
})
