import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { ROOT } from '../support/application.js'

const codesIn = (file, pattern) =>
  [...fs.readFileSync(path.join(ROOT, file), 'utf8').matchAll(pattern)].map(([, code]) => code).sort()

test('the page of errors has a row for each code that is declared, and for no other', () => {
  const declared = codesIn('src/common/errors.ts', /^ {2}\| '(\w+)'/gm)
  expect(declared).toContain('EINVAL')
  expect(codesIn('docs/reference/errors.md', /^\| `([A-Z_]+)`/gm)).toEqual(declared)
})
