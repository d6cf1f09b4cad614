import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite'
import { KeyvClowder } from 'clowderdb/keyv'
import Keyv from 'keyv'
import * as vitest from 'vitest'
import { sharedEnvironments } from '../../support/shared-environments.js'

const environmentWith = sharedEnvironments()
let env
vitest.beforeEach(async () => void (env = await environmentWith()))

keyvTestSuite(vitest, Keyv, () => new KeyvClowder(env))
keyvIteratorTests(vitest, Keyv, () => new KeyvClowder(env))
