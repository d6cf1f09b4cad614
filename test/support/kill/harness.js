// Kills a writing process at random moments, and checks what each kill leaves. A workload is a module that exports:
//
//   writers                          how many threads write
//   write(env, writer)               an async generator. It yields how many steps it finds done, then the count
//                                    after each further step has returned, for ever.
//   check(env, writer, acknowledged) throws unless the data is as after that many steps, or after one more
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { open } from 'clowderdb'
import { expect, onTestFinished } from 'vitest'
import { scratchDirectory } from '../environments.js'
import { randomIntegers, seedOr } from '../seeds.js'

const VICTIM = fileURLToPath(new URL('victim.js', import.meta.url))
/** Small enough that kills fall among evictions, checkpoints and changes of log file. */
const ENVIRONMENT = { cacheSize: 1, logFileSize: 64 * 1024 }

/** Kills `delayMs` after the victim says `cue`, and notes in `acknowledged` all that it said by then. */
async function killOnce(job, cue, delayMs, acknowledged) {
  const child = spawn(process.execPath, [VICTIM, JSON.stringify(job)], { stdio: ['pipe', 'pipe', 'inherit'] })
  onTestFinished(() => child.kill('SIGKILL'))
  const closed = once(child, 'close')
  createInterface({ input: child.stdout }).on('line', (line) => {
    const [word, writer, count] = line.split(' ')
    if (word === 'done') acknowledged[writer] = Number(count)
    if (word === cue) void sleep(delayMs).then(() => child.kill('SIGKILL'))
  })
  expect(await closed, 'the victim ended by itself').toEqual([null, 'SIGKILL'])
}

/** Call it inside a test. Every other round also kills a second process, which is recovering from the first kill. */
export async function checkSurvivesKills(workloadUrl, { seed = 1, rounds = 3, maxRunMs = 400 } = {}) {
  const workload = await import(workloadUrl)
  const random = randomIntegers(seedOr(seed))
  const home = scratchDirectory()
  const acknowledged = Array(workload.writers).fill(0)
  for (let round = 0; round < rounds; round++) {
    const options = { ...ENVIRONMENT, durability: random(3) === 0 ? 'sync' : 'write' }
    const job = { workloadUrl: String(workloadUrl), home, options }
    await killOnce(job, 'busy', random(maxRunMs), acknowledged)
    if (round % 2 === 1) await killOnce(job, 'opening', 100 + random(300), acknowledged)

    const env = await open(home, options)
    try {
      for (const [writer, count] of acknowledged.entries()) await workload.check(env, writer, count)
      expect(await env.verify()).toEqual({ problems: [] })
    } catch (error) {
      error.message = `seed ${seedOr(seed)}, round ${round}: ${error.message}`
      throw error
    } finally {
      await env.close()
    }
  }
  expect(Math.min(...acknowledged)).toBeGreaterThanOrEqual(rounds)
}
