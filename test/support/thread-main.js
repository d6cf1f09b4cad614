// The thread that `inThread` starts.
import assert from 'node:assert/strict'
import { runInThisContext } from 'node:vm'
import { parentPort, workerData } from 'node:worker_threads'
import { open } from 'clowderdb'
import { randomIntegers } from './seeds.js'

const { home, options, source, data, seed, word } = workerData
const env = await open(home, { shared: 'CLOWDERDB_TEST_SHARED' in process.env || undefined, ...options })
const tools = { env, assert, random: randomIntegers(seed), stopped: () => Atomics.load(word, 0) === 1 }
const result = await runInThisContext(`(${source})`)(tools, data)
await env.close()
parentPort.postMessage(result)
