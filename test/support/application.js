import { execFile } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { fileURLToPath } from 'node:url'
import { scratchDirectory } from './environments.js'

export const ROOT = fileURLToPath(new URL('../..', import.meta.url))
export const manifest = JSON.parse(fs.readFileSync(path.join(ROOT, 'package.json'), 'utf8'))

/** An application's directory, from which the built package, its command and all that it develops with are found. */
export function scratchApplication() {
  const outer = scratchDirectory()
  const directory = path.join(outer, 'app')
  const bin = path.join(directory, 'node_modules', '.bin')
  fs.mkdirSync(bin, { recursive: true })
  fs.symlinkSync(path.join(ROOT, 'node_modules'), path.join(outer, 'node_modules'), 'junction')
  fs.symlinkSync(ROOT, path.join(directory, 'node_modules', 'clowderdb'), 'junction')
  fs.writeFileSync(path.join(directory, 'package.json'), '{ "type": "module" }')
  for (const [name, script] of Object.entries(manifest.bin ?? {})) {
    fs.writeFileSync(path.join(bin, name), `#!/bin/sh\nexec node "${path.join(ROOT, script)}" "$@"\n`, { mode: 0o755 })
  }
  return directory
}

/** Runs a program in an application's directory, and resolves however it ends. */
export function runIn(directory, program, args, { timeoutMs = 110_000 } = {}) {
  const folders = [path.join(directory, 'node_modules', '.bin'), path.dirname(process.execPath), process.env.PATH]
  const options = { cwd: directory, env: { ...process.env, PATH: folders.join(path.delimiter) }, timeout: timeoutMs }
  return new Promise((resolve) => {
    execFile(program, args, { ...options, maxBuffer: Infinity }, (error, stdout, stderr) =>
      resolve({ status: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    )
  })
}

export const runNode = (directory, ...args) => runIn(directory, process.execPath, args)
