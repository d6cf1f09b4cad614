import fs from 'node:fs'
import path from 'node:path'
import { transform } from 'esbuild'
import { runNode, scratchApplication } from '../support/application.js'

/** Runs a page's program in a new application, in which `docs` is the folder given. */
export async function runPage(page, program, docs, target) {
  const directory = scratchApplication()
  fs.symlinkSync(docs, path.join(directory, 'docs'), 'junction')
  const { code } = await transform(program, { loader: 'ts', target, sourcefile: page, sourcemap: 'inline' })
  fs.writeFileSync(path.join(directory, 'page.js'), code)
  return runNode(directory, '--enable-source-maps', 'page.js')
}
