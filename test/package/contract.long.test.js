import { expect, test } from 'vitest'
import { ROOT, runNode } from '../support/application.js'

test("the built package's declarations keep the contract", async () => {
  const result = await runNode(ROOT, 'node_modules/typescript/bin/tsc', '--project', 'test/package/contract')
  expect(result).toEqual({ status: 0, stdout: '', stderr: '' })
})
