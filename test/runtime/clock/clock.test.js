import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { expect, test } from 'vitest'
import { nowMs, sleep } from '../../../dist/src/runtime/clock.js'
import { SubstituteTimer } from '../../../dist/src/runtime/substitute-timer.js'
import { ROOT, runNode } from '../../support/application.js'
import { until } from '../../support/waiting.js'

const moduleUrl = (name) => new URL(`../../../dist/src/runtime/${name}.js`, import.meta.url)

test("another thread's reading of the clock lies between this one's", async () => {
  const source = `import('${moduleUrl('clock')}').then(({ nowMs }) => worker_threads.parentPort.postMessage(nowMs()))`
  const beforeMs = nowMs()
  const worker = new Worker(`const worker_threads = require('node:worker_threads'); ${source}`, { eval: true })
  const [theirsMs] = await once(worker, 'message')
  expect(theirsMs).toBeGreaterThan(beforeMs)
  expect(theirsMs).toBeLessThan(nowMs())
})

test("a sleep ends with its signal's reason", async () => {
  const controller = new AbortController()
  const sleeping = sleep(600_000, { signal: controller.signal })
  controller.abort('enough')
  await expect(sleeping).rejects.toBe('enough')
  await expect(sleep(0, { signal: controller.signal })).rejects.toBe('enough')
})

test('a substitute timer fires once, repeats or is cancelled, and a refresh replaces its wait', async () => {
  const fired = { once: 0, repeating: 0, cancelled: 0 }
  new SubstituteTimer(() => fired.once++, 1, false).refresh().refresh()
  new SubstituteTimer(() => fired.cancelled++, 0, false).cancel()
  const repeating = new SubstituteTimer(() => ++fired.repeating === 5 && repeating.cancel(), 2, true)
  await until(() => fired.repeating >= 5)
  await new Promise((resolve) => new SubstituteTimer(resolve, 10, false))
  expect(fired).toEqual({ once: 1, repeating: 5, cancelled: 0 })
})

test('a substitute timer keeps a program alive unless it is unreferenced', async () => {
  const source = `
    import { SubstituteTimer } from '${moduleUrl('substitute-timer')}'
    new SubstituteTimer(() => console.log('never'), 600_000, false).unref()
    new SubstituteTimer(() => console.log('fired'), 20, false)`
  expect(await runNode(ROOT, '--input-type=module', '-e', source)).toEqual({ status: 0, stdout: 'fired\n', stderr: '' })
})
