import path from 'node:path'
import { describe, expect, test } from 'vitest'
import { ROOT } from '../support/application.js'
import { programOf } from './page-program.js'
import { PAGES, read } from './pages.js'
import { runPage } from './run-page.js'

const pages = ['README.md', ...PAGES].map((page) => ({ page, program: programOf(read(page)) }))

// Only the types are removed. Syntax that this Node lacks must fail here, as it would for a reader.
const run = (page, program) => runPage(page, program, path.join(ROOT, 'docs'), 'esnext')

for (const { page, program } of pages.filter(({ program }) => program)) {
  test(`the examples of ${page} run`, async () => {
    const { status, stderr } = await run(page, program)
    expect(status, stderr).toBe(0)
  })
}

describe('the runner of examples', () => {
  const runBlocks = (...blocks) =>
    run('sample.md', programOf(blocks.map((block) => `\`\`\`${block}\n\`\`\``).join('\nSome prose.\n')))

  test('carries names and files from block to block', async () => {
    const { status, stderr } = await runBlocks(
      "js\nimport fs, {\n  readFileSync as read,\n} from 'node:fs'\nconst sum = 1 + 1 // => 2",
      'text file=a.txt\nhello',
      'sh\ncp a.txt b.txt',
      "ts\nconst sum: string = read('b.txt', 'utf8') // => 'hello\\n'\nfs.statSync('c') // throws ENOENT",
      'js skip="needs a server"\nconnect()',
    )
    expect(status, stderr).toBe(0)
  })

  test.each([
    ['a wrong result', 'js\n[1].concat(2) // => [1, 3]'],
    ['an error that does not come', 'js\nMath.abs(1) // throws EINVAL'],
    ['a name that is not exported', "js\nimport { nothing } from 'node:fs'"],
    ['a failing command', 'sh\nfalse\ntrue'],
  ])('fails on %s', async (_, block) => {
    expect((await runBlocks(block)).status).toBe(1)
  })
})
