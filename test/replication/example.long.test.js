import { expect, test } from 'vitest'
import { ROOT, runNode } from '../support/application.js'

test('the three-site example counts on after its master is killed', async () => {
  const { status, stdout, stderr } = await runNode(ROOT, 'docs/examples/three-sites/demo.js')
  expect(status, stderr).toBe(0)
  const counts = Array.from(stdout.matchAll(/committed (\d+)/g), ([, count]) => Number(count))
  expect(counts.length).toBeGreaterThan(3)
  expect(counts).toEqual([...new Set(counts)].sort((a, b) => a - b))
})
