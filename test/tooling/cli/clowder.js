import { spawn } from 'node:child_process'
import { once } from 'node:events'
import path from 'node:path'
import { PassThrough, Readable } from 'node:stream'
import { buffer, text } from 'node:stream/consumers'
import { onTestFinished } from 'vitest'
import { runCommand } from '../../../dist/src/tooling/cli/program.js'

export const BIN = path.resolve(import.meta.dirname, '../../../dist/bin/clowder.js')

/** Input for `load -T`. */
export const plainLines = (count) =>
  Array.from({ length: count }, (_, index) => `key ${index}\n${'v'.repeat(100)}\n`).join('')

/** Runs a command in this process. If the test has the environment open, the command goes through its socket. */
export async function clowder(args, { input = '', variables = {}, signal, isTTY = false } = {}) {
  const [stdout, stderr] = [new PassThrough(), new PassThrough()].map((stream) => Object.assign(stream, { isTTY }))
  const [bytes, errors] = [buffer(stdout), text(stderr)]
  const stdin = input instanceof Readable ? input : Readable.from([Buffer.from(input)])
  signal ??= new AbortController().signal
  const status = await runCommand(args, { stdin, stdout, stderr, variables, signal })
  stdout.end()
  stderr.end()
  return { status, stdout: (await bytes).toString(), stderr: await errors, bytes: await bytes }
}

/** Starts the real program. `result` settles when it has ended. */
export function spawnClowder(args, options) {
  const child = spawn(process.execPath, [BIN, ...args], options)
  child.stdin.on('error', () => undefined)
  const result = Promise.all([once(child, 'close'), text(child.stdout), text(child.stderr)]).then(
    ([[status], stdout, stderr]) => ({ status, stdout, stderr }),
  )
  onTestFinished(() => (child.kill('SIGKILL'), result))
  return { child, result }
}
