import { test } from 'vitest'
import { btreeKind } from '../../support/model/btree-kind.js'
import { checkAgainstModel } from '../../support/model/harness.js'

test('the B-tree does what a sorted map does, over long programs', () =>
  checkAgainstModel(btreeKind, { seed: 2, runs: 8, maxSteps: 600, runsPerReopening: 3 }))
