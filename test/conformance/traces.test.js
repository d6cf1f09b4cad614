import fs from 'node:fs'
import { describe, test } from 'vitest'
import { sharedEnvironments } from '../support/shared-environments.js'
import { Replay } from './replay.js'

const TRACES = ['locks', 'lock-waits', 'txn', 'btree', 'hash', 'recno', 'queue']

const expandRepeats = (_, value) => (typeof value?.repeat === 'string' ? value.repeat.repeat(value.times) : value)

function readScenarios(trace) {
  const text = fs.readFileSync(new URL(`traces/${trace}.jsonl`, import.meta.url), 'utf8')
  return text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line, expandRepeats))
}

const environmentWith = sharedEnvironments()
let databases = 0

describe.each(TRACES)('%s', (trace) => {
  describe.each(['async', 'sync'])('%s', (mode) => {
    for (const { name, options, steps } of readScenarios(trace)) {
      test(name, async () => {
        const env = await environmentWith(options.environment)
        const db = options.database && (await env.openDatabase(`trace-${++databases}`, options.database))
        const replay = new Replay(env, db, mode === 'sync')
        await replay.play(steps)
        await replay.cleanUp()
      })
    }
  })
})
