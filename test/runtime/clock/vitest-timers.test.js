import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import makeTimedCalls from './timed-calls.cjs'

// Nothing above may load the package.
test("calls settle under Vitest's fake timers, installed before the package loads", async () => {
  const directory = fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-test-'))
  onTestFinished(() => {
    vi.useRealTimers()
    fs.rmSync(directory, { recursive: true })
  })
  vi.useFakeTimers({ now: 0 })
  await makeTimedCalls(await import('../../../dist/index.js'), directory)
  expect(vi.getTimerCount()).toBe(0)
})
