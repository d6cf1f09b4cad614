import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { open } from 'clowderdb'
import { expect, onTestFinished } from 'vitest'

/** A new directory, removed when the test ends. */
export function scratchDirectory() {
  const directory = fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-test-'))
  onTestFinished(() => fs.rmSync(directory, { recursive: true, force: true }))
  return directory
}

/** Opens an environment that is verified and closed when the test ends, unless the test has closed it. */
export async function openEnvironment(options = {}, home = scratchDirectory()) {
  const env = await open(home, { durability: 'none', ...options })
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

/** Matches an error by its code, and by its message if given. */
export const coded = (code, message) =>
  expect.objectContaining({ code, ...(message && { message: expect.stringMatching(message) }) })
