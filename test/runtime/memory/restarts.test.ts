import { expect, test } from 'vitest'
import { invalid } from '../../../src/common/errors.js'
import { acrossRestarts } from '../../../src/runtime/memory/restarts.js'
import { restarted } from '../../../src/runtime/memory/thread.js'

/** Fails with each error in turn, and then succeeds. */
function failingWith(errors: Error[], calls: string[] = []) {
  return async () => {
    calls.push('attempt')
    if (errors.length > 0) throw errors.shift()!
    return calls
  }
}

test('a call runs again after each restart, once the next attempt has been prepared', async () => {
  const calls: string[] = []
  const prepare = () => new Promise<void>((resolve) => setImmediate(() => resolve(void calls.push('prepare'))))
  await acrossRestarts(failingWith([restarted(), restarted()], calls), prepare)
  expect(calls).toEqual(['attempt', 'prepare', 'attempt', 'prepare', 'attempt'])
})

test('the caller gets any other error, and a restart after which there is nothing to try on', async () => {
  const [other, last] = [invalid('no'), restarted()]
  await expect(acrossRestarts(failingWith([restarted(), other]))).rejects.toBe(other)
  await expect(acrossRestarts(failingWith([last]), () => false)).rejects.toBe(last)
})
