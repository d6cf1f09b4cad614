import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { engineClientOf } from '../../dist/src/api/internals.js'
import { findOwner } from '../../dist/src/runtime/ownership/index.js'
import { openForTest, otherOwner } from './other-owner.js'
import { until } from './waiting.js'

/** A new directory, removed when the test ends. */
export function scratchDirectory() {
  const directory = fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-test-'))
  onTestFinished(async () => {
    // An environment whose last thread was terminated is still shutting down, and writes files as it does.
    await until(async () => !(await findOwner(directory)))
    fs.rmSync(directory, { recursive: true, force: true })
  })
  return directory
}

/** Opens an environment that is verified and closed when the test ends, unless the test has closed it. */
export async function openEnvironment(options = {}, home = scratchDirectory(), fileSystem = undefined) {
  const env = await openForTest(fileSystem, home, { durability: 'none', ...options })
  onTestFinished(async () => {
    const isClosed = await env.listDatabases().then(
      () => false,
      (error) => error.code === 'EINVAL',
    )
    try {
      if (!isClosed) expect(await env.verify()).toEqual({ problems: [] })
    } finally {
      await env.close()
    }
  })
  return env
}

/** Makes the engine restart in place. The next call waits for that. */
export const requestRestart = (env) =>
  otherOwner.isUsed ? otherOwner.restartSync(env) : engineClientOf(env).engine.thread.requestRestart()

/** The lines that `printStat` writes. */
export function printedStat(env, subsystem, options) {
  const lines = []
  env.printStat(subsystem, { ...options, write: (line) => lines.push(line) })
  return lines
}

/** Matches an error by its code, and by its message if given. */
export const coded = (code, message) =>
  expect.objectContaining({ code, ...(message && { message: expect.stringMatching(message) }) })
