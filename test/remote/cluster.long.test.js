import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { expect, onTestFinished, test } from 'vitest'
import { freePorts } from '../replication/network/helpers.js'
import { scratchDirectory } from '../support/environments.js'
import { until } from '../support/waiting.js'
import { exampleFile, expectNoOutage } from './visitors.js'

test('the example answers every request through a reload under node:cluster', async () => {
  const [port] = await freePorts(1)
  const env = { ...process.env, DATA: scratchDirectory(), PORT: port }
  const primary = spawn(process.execPath, [exampleFile('primary.js')], { env, stdio: ['ignore', 'pipe', 'inherit'] })
  const exited = once(primary, 'exit')
  onTestFinished(() => (primary.kill('SIGKILL'), exited))
  let output = ''
  primary.stdout.on('data', (text) => (output += text))
  await until(() => output.includes('ready'))
  await expectNoOutage(port, () => (primary.kill('SIGHUP'), until(() => output.includes('reloaded'))))
  primary.kill('SIGINT')
  expect(await exited).toEqual([0, null])
})
