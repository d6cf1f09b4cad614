import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { ROOT, runNode } from '../../support/application.js'
import { scratchDirectory } from '../../support/environments.js'

async function profileOf(version) {
  const file = join(scratchDirectory(), 'profile.json')
  const { status, stderr } = await runNode(ROOT, 'docs/examples/slow-shop/main.js', version, file, '2')
  expect(status, stderr).toBe(0)
  return JSON.parse(readFileSync(file, 'utf8'))
}

it("blames the slow shop's checkout, at the line that the manual names", async () => {
  const { objects, blockers, deadlockCount } = await profileOf('slow')
  expect(objects[0]).toMatchObject({ database: 'stock', key: 'catnip' })
  expect(blockers[0]).toMatchObject({ name: 'checkout', site: expect.stringMatching(/slow\.js:8$/) })
  expect(deadlockCount).toBeGreaterThan(0)
})

it('finds no deadlock in the fixed shop', async () => {
  expect((await profileOf('fixed')).deadlockCount).toBe(0)
})
