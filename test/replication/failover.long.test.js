import { test } from 'vitest'
import { freePorts } from './network/helpers.js'
import { checkFailovers } from './processes.js'

test('three processes over TCP lose nothing when their master is killed, or frozen and let go', async () => {
  const ports = await freePorts(3)
  const sites = Object.fromEntries(ports.map((port, index) => [index + 1, `127.0.0.1:${port}`]))
  await checkFailovers({ sites }, process.platform === 'win32' ? ['SIGKILL'] : ['SIGKILL', 'SIGSTOP', 'SIGKILL'])
})
