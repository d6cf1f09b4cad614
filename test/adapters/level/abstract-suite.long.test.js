import { expect, test } from 'vitest'
import { ROOT, runIn } from '../../support/application.js'
import { scratchDirectory } from '../../support/environments.js'

test("abstract-level's own suite passes, with snapshots, has and getSync", async () => {
  const args = ['test/adapters/level/abstract-suite.js', scratchDirectory()]
  const { status, stdout, stderr } = await runIn(ROOT, process.execPath, args, { timeoutMs: 500_000 })
  expect(stdout.match(/^not ok.*(\n .*)*/gm), stderr).toBeNull()
  expect(status, stderr).toBe(0)
  for (const title of [/^# .*snapshot/m, /^# .*has\(\)/m, /^# .*getSync\(\)/m, /^# the environments are sound\nok/m]) {
    expect(stdout).toMatch(title)
  }
  expect(Number(/^# pass +(\d+)/m.exec(stdout)[1])).toBeGreaterThan(5000)
  expect(Number(/at most (\d+) MiB/.exec(stdout)[1])).toBeLessThan(2048)
})
