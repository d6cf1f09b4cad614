import { test } from 'vitest'
import { natsNetwork } from './managed-group.js'
import { checkMemberChanges } from './member-changes.js'

test('a group over NATS hands over, and adds and removes sites, under load', async () => {
  await checkMemberChanges(await natsNetwork())
})
