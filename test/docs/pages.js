import fs from 'node:fs'
import path from 'node:path'
import { ROOT } from '../support/application.js'

export const read = (file) => fs.readFileSync(path.join(ROOT, file), 'utf8')

/** The files under a folder whose names match, as paths from the root. */
export const filesIn = (folder, pattern) =>
  fs
    .readdirSync(path.join(ROOT, folder), { recursive: true })
    .map((name) => `${folder}/${name.replaceAll(path.sep, '/')}`)
    .filter((file) => pattern.test(file) && !file.includes('/node_modules/'))
    .sort()

/** The pages of the manual. The examples have tests of their own. */
export const PAGES = filesIn('docs', /^docs\/(?!examples\/).*\.md$/)
