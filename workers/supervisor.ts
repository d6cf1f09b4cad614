import { Worker, workerData } from 'node:worker_threads'
import { loadBundles } from '../actors/boot/code-cache.js'
import type { SupervisorStart } from '../src/engine/protocol.js'

const { address, firstActor } = workerData as SupervisorStart

// `open` waits for this one, so it starts while this thread compiles the core for both.
const early = firstActor && new Worker(new URL(firstActor.url), firstActor.options)
const codeCache = loadBundles()
early?.postMessage(codeCache)

void import('../actors/supervisor/main.js').then(({ runSupervisors }) => runSupervisors(address, codeCache, early))
