import { test } from 'vitest'
import { checkAgainstModel } from '../../support/model/harness.js'
import { MODELLED_KINDS } from './modelled-kinds.js'

test.for(MODELLED_KINDS)('%s does what its model does, over long programs', ([, kind]) =>
  checkAgainstModel(kind, { seed: 2, runs: 3, maxSteps: 200, runsPerReopening: 3 }),
)
