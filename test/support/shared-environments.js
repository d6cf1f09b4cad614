import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { afterAll, afterEach, expect } from 'vitest'
import { openForTest } from './other-owner.js'

/**
 * Returns a function from options to an environment that the tests of a file share, since opening is costly.
 * A test must leave no transaction, locker or lock behind. After one that fails, the next gets a new environment.
 */
export function sharedEnvironments() {
  const environments = new Map()

  async function discardAll(check) {
    const all = [...environments.values()]
    environments.clear()
    try {
      for (const env of all) await check?.(env)
    } finally {
      for (const env of all) {
        await env.close()
        fs.rmSync(env.home, { recursive: true, force: true })
      }
    }
  }

  afterEach(async ({ task }) => {
    if (task.result?.state === 'fail') return discardAll()
    try {
      for (const env of environments.values()) await expectIdle(env)
    } catch (error) {
      await discardAll()
      throw error
    }
  })
  afterAll(() => discardAll(async (env) => expect(await env.verify()).toEqual({ problems: [] })))

  return async (options = {}) => {
    const key = JSON.stringify(options)
    if (!environments.has(key)) {
      const home = fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-test-'))
      environments.set(key, await openForTest(undefined, home, { durability: 'none', ...options }))
    }
    return environments.get(key)
  }
}

function expectIdle(env) {
  const leftovers = () => {
    const { locks, objects, lockers } = env.lockStat()
    return { locks, objects, lockers, transactions: env.txnStat().transactions }
  }
  return expect.poll(leftovers).toEqual({ locks: 0, objects: 0, lockers: 0, transactions: [] })
}
