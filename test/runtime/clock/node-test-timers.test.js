import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { runNode, scratchApplication } from '../../support/application.js'

const TIMED_CALLS = new URL('timed-calls.cjs', import.meta.url)
const LOAD = "const clowderdb = await import('clowderdb')"
const FAKE = 'mock.timers.enable()'

test.each([
  ['before', [FAKE, LOAD]],
  ['after', [LOAD, FAKE]],
])("calls settle and the program ends under node:test's timers, faked %s the package loads", async (_, start) => {
  const app = scratchApplication()
  const lines = ["import { mock } from 'node:test'", `import makeTimedCalls from '${TIMED_CALLS}'`, ...start]
  fs.writeFileSync(path.join(app, 'main.js'), [...lines, "await makeTimedCalls(clowderdb, '.')"].join('\n'))
  expect(await runNode(app, '--no-warnings', 'main.js')).toMatchObject({ status: 0, stderr: '' })
})
