import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import path from 'node:path'
import { createInterface } from 'node:readline'
import { onTestFinished } from 'vitest'
import { scratchApplication } from '../support/application.js'

export function application(files) {
  const directory = scratchApplication()
  for (const [name, text] of Object.entries(files)) fs.writeFileSync(path.join(directory, name), text)
  return { directory, home: path.join(directory, 'data') }
}

/** Runs main.js, which the test steers through its standard input and output. */
export function start(directory, ...args) {
  const child = spawn(process.execPath, ['main.js', ...args], { cwd: directory, stdio: ['pipe', 'pipe', 'inherit'] })
  const closed = once(child, 'close')
  onTestFinished(() => (child.kill('SIGKILL'), closed))
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]()
  return { child, closed, line: async () => (await lines.next()).value }
}
