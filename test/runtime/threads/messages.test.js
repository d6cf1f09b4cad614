import { BroadcastChannel, MessageChannel } from 'node:worker_threads'
import { expect, onTestFinished, test } from 'vitest'
import { onMessage } from '../../../dist/src/runtime/threads/messages.js'
import { runNode, scratchApplication } from '../../support/application.js'

test.each([
  ['a port', () => Object.values(new MessageChannel())],
  ['a broadcast channel', () => [0, 1].map(() => new BroadcastChannel('messages-test'))],
])('%s gives its listener the data of each message', async (_, makeEnds) => {
  const [from, to] = makeEnds()
  onTestFinished(() => [from, to].forEach((end) => end.close()))
  const heard = []
  onMessage(to, (data) => heard.push(data))
  for (const data of [{ data: 1 }, 'two']) from.postMessage(data)
  await expect.poll(() => heard).toEqual([{ data: 1 }, 'two'])
})

test("using an environment does not load Node's fetch", async () => {
  const program = `const env = await (await import('clowderdb')).openTemporary()
    await env.openDatabase('db')
    await env.close()
    console.log(process.moduleLoadList.filter((name) => name.includes('undici')).length)`
  expect(await runNode(scratchApplication(), '--input-type=module', '-e', program)).toMatchObject({ stdout: '0\n' })
})
