import { test } from 'vitest'
import { startNats } from './network/nats-server.js'
import { checkFailovers } from './processes.js'

test('three processes over NATS lose nothing when their master is killed', async () => {
  const { url } = await startNats('max_payload: 65536\nauthorization { token: "let me in" }')
  const nats = { servers: [url], group: 'bank', token: 'let me in' }
  await checkFailovers({ sites: [1, 2, 3], nats }, ['SIGKILL'])
})
