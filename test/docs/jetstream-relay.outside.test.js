import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { jetstreamManager } from '@nats-io/jetstream'
import { connect } from '@nats-io/transport-node'
import { expect, onTestFinished, test } from 'vitest'
import { relay } from '../../docs/examples/jetstream-relay.js'
import { startNats } from '../replication/network/nats-server.js'
import { openEnvironment, scratchDirectory } from '../support/environments.js'

test('the relay publishes each commit exactly once, although its process is killed', async () => {
  const home = scratchDirectory()
  const { url } = await startNats(`jetstream { store_dir: "${scratchDirectory()}" }`)
  for (const diesAfter of [5, 0, 2, 0]) {
    const args = [`${import.meta.dirname}/relay-process.js`, home, url, String(diesAfter)]
    const child = spawn(process.execPath, args, { stdio: ['pipe', 'pipe', 'inherit'] })
    onTestFinished(() => child.kill('SIGKILL'))
    if (diesAfter === 0) child.stdout.once('data', () => sleep(30).then(() => child.kill('SIGKILL')))
    expect(await once(child, 'exit')).toEqual([null, 'SIGKILL'])
  }

  const [env, connection] = [await openEnvironment({}, home), await connect({ servers: url })]
  onTestFinished(() => connection.close())
  await relay(env, connection, {
    databases: ['counts'],
    stream: 'counts',
    subject: 'counts',
    until: await env.position(),
  })
  const { streams } = await jetstreamManager(connection)
  const { messages } = (await streams.info('counts')).state
  const numbers = Array.from({ length: messages }, (_, index) => index + 1)
  const commits = await Promise.all(numbers.map(async (seq) => (await streams.getMessage('counts', { seq })).json()))
  expect(commits.map(({ changes }) => changes[0].value)).toEqual(numbers)
  expect(await (await env.openDatabase('counts')).get('count')).toBe(messages)
})
