import { test } from 'vitest'
import { checkAgainstModel } from '../../support/model/harness.js'
import { MODELLED_KINDS } from './modelled-kinds.js'

test.for(MODELLED_KINDS)('%s does what its model does', ([, kind]) =>
  checkAgainstModel(kind, { runs: 3, maxSteps: 80, runsPerReopening: 20 }),
)
