// A program written against release 0.1.0 keeps working. The folder has the code blocks of that release's manual, and
// its example programs. Never change them: if one fails, the fault is in the product.
import path from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { expect, test } from 'vitest'
import { ROOT, runNode } from '../support/application.js'
import { scratchDirectory } from '../support/environments.js'
import { programOf } from './page-program.js'
import { filesIn, read } from './pages.js'
import { runPage } from './run-page.js'

const RELEASE = 'test/docs/release-0.1.0'
const DOCS = path.join(ROOT, RELEASE, 'docs')

test.for(filesIn(RELEASE, /\.md$/))('the examples of %s run', async (page) => {
  // Some have `await using`, which that release's tests compiled for Node 20 too.
  const { status, stderr } = await runPage(page, programOf(read(page)), DOCS, 'node20')
  expect(status, stderr).toBe(0)
})

/** Whether today's example is still the same program, in which case its own test has run it. */
function isUnchanged(then, now) {
  const contents = (prefix) =>
    filesIn(path.dirname(prefix), /\.js$/)
      .filter((file) => file.startsWith(prefix))
      .map(read)
  return isDeepStrictEqual(contents(`${RELEASE}/docs/examples/${then}`), contents(`docs/examples/${now}`))
}

// The pages above run the other programs.
for (const [then, now, command, output] of [
  ['bank', 'bank', 'bank.js', /The total held: 100,000/],
  ['shop', 'slow-shop', 'shop/main.js slow report.html 0.3', /orders a second/],
  ['shop', 'slow-shop', 'shop/main.js fixed report.html 0.3', /orders a second/],
  ['three-sites', 'three-sites', 'three-sites/demo.js', /committed \d+/],
]) {
  test.skipIf(isUnchanged(then, now))(`${command} runs`, async () => {
    const [program, ...args] = command.split(' ')
    const { status, stdout, stderr } = await runNode(scratchDirectory(), path.join(DOCS, 'examples', program), ...args)
    expect(status, stderr).toBe(0)
    expect(stdout).toMatch(output)
  })
}
