import fs from 'node:fs'
import { posix as path } from 'node:path'
import { expect, test } from 'vitest'
import { ROOT } from '../support/application.js'
import { filesIn, PAGES, read } from './pages.js'

const proseOf = (markdown) => markdown.replace(/^ *```[^]*?^ *```/gm, '')

/** As GitHub makes them from the headings. */
const anchorsOf = (page) =>
  Array.from(proseOf(read(page)).matchAll(/^#+ (.*)$/gm), ([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-'),
  )

/** Each as a path from the root, with its anchor. */
const linksOf = (page) =>
  Array.from(proseOf(read(page)).matchAll(/\]\((?!https?:)([^)\s]+)\)/g), ([, link]) =>
    link.startsWith('#') ? page + link : path.join(path.dirname(page), link),
  )

function isBroken(link) {
  const [file, anchor] = link.split('#')
  return !fs.existsSync(path.join(ROOT, file)) || (anchor !== undefined && !anchorsOf(file).includes(anchor))
}

const brokenIn = (files, linksIn) =>
  files.flatMap((file) =>
    linksIn(file)
      .filter(isBroken)
      .map((link) => `${file}: ${link}`),
  )

test('every link leads to a file, and to a heading in it', () => {
  const pages = ['README.md', 'CONTRIBUTING.md', ...['docs', 'test'].flatMap((folder) => filesIn(folder, /\.md$/))]
  expect(brokenIn(pages, linksOf)).toEqual([])
  expect(['README.md#limits', 'README.md#nothing', 'nothing.md'].map(isBroken)).toEqual([false, true, true])
})

test('every page that the source names exists, and every file that a page names', () => {
  const named = (pattern) => (file) => read(file).match(pattern) ?? []
  const source = ['src', 'actors', 'workers', 'docs/examples'].flatMap((folder) => filesIn(folder, /\.[jt]s$/))
  expect(brokenIn(source, named(/\bdocs\/[\w/-]+\.md(#[\w-]+)?/g))).toEqual([])
  const paths = /(?<![\w/])(src|actors|workers|test|docs)\/[\w/.-]*\w/g
  expect(brokenIn(['README.md', 'CONTRIBUTING.md', ...PAGES], named(paths))).toEqual([])
})

test('the contents list every page of the manual', () => {
  const listed = ['docs/README.md', ...linksOf('docs/README.md')]
  expect(PAGES.filter((page) => !listed.includes(page))).toEqual([])
})
