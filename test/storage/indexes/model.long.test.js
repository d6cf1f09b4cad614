import { test } from 'vitest'
import { checkAgainstModel } from '../../support/model/harness.js'
import { indexedKind, SHAPES } from './indexed-kind.js'

test('indexes and expiry do what their model does', () =>
  checkAgainstModel(indexedKind(...SHAPES), { seed: 2, runs: 15 }))
