// Writers draw from one sequence, and report each number in place of a count of steps.
import assert from 'node:assert/strict'

export const writers = 3

export async function* write(env, writer) {
  const sequence = await env.openSequence('numbers', { cache: [1, 7, undefined][writer] })
  for (let turn = 0; ; turn++) yield turn % 2 ? sequence.nextSync() : await sequence.next()
}

export async function check(env, _writer, acknowledged) {
  const next = await (await env.openSequence('numbers')).next()
  assert.ok(next > acknowledged, `the sequence gave ${next} after ${acknowledged}`)
}
