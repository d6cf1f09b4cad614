import { execFileSync, spawnSync } from 'node:child_process'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { buildSync } from 'esbuild'
import { ROOT } from './application.js'

/** The commit that was released as 0.1.0. */
const COMMIT = '0ec2c1dfd1702f6c8a252e0a7e8d28c18b326009'

/** False in a shallow clone, or in a copy with no history. */
export const hasFirstRelease = spawnSync('git', ['cat-file', '-e', `${COMMIT}^{tree}`], { cwd: ROOT }).status === 0

/** Builds it with today's tools in a new directory, which the caller removes. Programs in there import it by name. */
export function buildFirstRelease() {
  const directory = fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-0.1.0-'))
  const run = (program, ...args) => execFileSync(program, args, { cwd: directory })
  run('git', '-C', ROOT, 'archive', '--output', path.join(directory, 'source.tar'), COMMIT)
  run('tar', '-xf', 'source.tar')
  fs.symlinkSync(path.join(ROOT, 'node_modules'), path.join(directory, 'node_modules'), 'junction')
  // In place of tsc, which takes far longer to remove the types.
  buildSync({
    absWorkingDir: directory,
    entryPoints: ['src', 'actors', 'workers'].map((folder) => `${folder}/**/*.ts`),
    outdir: 'dist/.compiled',
    target: 'es2022',
  })
  run(process.execPath, 'esbuild.config.js')
  return directory
}
