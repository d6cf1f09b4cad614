import { test } from 'vitest'
import { natsNetwork } from '../replication/managed-group.js'
import { checkForwardedBank } from './forwarded-bank.js'

test('three sites over NATS run one program while masters are killed and paused', async () => {
  await checkForwardedBank(await natsNetwork(), ['SIGKILL', 'SIGSTOP'])
})
