#!/usr/bin/env node
import { printable } from '../../common/printable.js'
import { ExitCode } from './exit-codes.js'
import { runCommand } from './program.js'

// The first signal lets the command undo its work. After the second, recovery does.
const interrupt = new AbortController()
for (const signal of ['SIGINT', 'SIGTERM']) {
  process.on(signal, () => (interrupt.signal.aborted ? process.exit(ExitCode.Interrupted) : interrupt.abort()))
}

process.removeAllListeners('warning')
process.on('warning', ({ message }) => process.stderr.write(`clowder: warning: ${printable(message)}\n`))

let usesInput = false
process.exitCode = await runCommand(process.argv.slice(2), {
  get stdin() {
    usesInput = true
    return process.stdin
  },
  stdout: process.stdout,
  stderr: process.stderr,
  variables: process.env,
  signal: interrupt.signal,
})
if (usesInput) process.stdin.destroy()
