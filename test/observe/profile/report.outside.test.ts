import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { readFileSync, writeFileSync } from 'node:fs'
import { expect, it } from 'vitest'
import { analyse } from '../../../src/observe/profile/analyse.js'
import { writeProfile } from '../../../src/observe/profile/index.js'
import { scratchDirectory } from '../../support/environments.js'
import { recordingWith } from './recordings.js'

const KEY = '</script><b id="injected">bold</b><img src=x>'

/** The report allows no script, so a page around it looks at it, and writes what it sees as its own text. */
function inspect(report) {
  const page = report.contentDocument
  const colourOf = (property) => report.contentWindow.getComputedStyle(page.body)[property].match(/\d+/g).map(Number)
  const widthOf = (selector) => page.querySelector(selector).getBoundingClientRect().width
  const canvasWidth = widthOf('.canvas')
  page.querySelector('#zoom-4').click()
  return {
    sections: [...page.querySelectorAll('h2')].map((heading) => heading.textContent),
    firstKey: page.querySelector('#keys td code').textContent,
    injected: page.querySelectorAll('#injected, img, script').length,
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    isDark: colourOf('backgroundColor')[0] < colourOf('color')[0],
    zoom: Math.round(widthOf('.canvas') / canvasWidth),
    flameWidths: [...page.querySelectorAll('.flame > div > .frame')].map((box) =>
      Math.round((100 * box.offsetWidth) / box.parentElement.offsetWidth),
    ),
    holds: page.querySelectorAll('.holding i').length,
    cycleMembers: page.querySelectorAll('.deadlock svg rect').length,
  }
}

it.each([
  ['light', 1200],
  ['dark', 400],
])('shows the report in Chromium, %s and %d pixels wide', async (scheme, width) => {
  const directory = scratchDirectory()
  const [report, frame] = ['report.html', 'frame.html'].map((name) => join(directory, name))
  await writeProfile(analyse(recordingWith(KEY)), report)
  const source = readFileSync(report, 'utf8').replaceAll('&', '&amp;').replaceAll('"', '&quot;')
  writeFileSync(
    frame,
    `<meta charset="utf-8"><script>${inspect}</script><iframe width="${width}" srcdoc="${source}"
      onload="document.body.textContent = 'seen:' + encodeURIComponent(JSON.stringify(inspect(this)))"></iframe>`,
  )
  const flags = [
    '--headless',
    '--no-sandbox',
    '--disable-background-networking',
    '--host-resolver-rules=MAP * ~NOTFOUND',
    `--user-data-dir=${join(directory, 'chromium')}`,
    `--blink-settings=preferredColorScheme=${scheme === 'dark' ? 0 : 1}`,
  ]
  const dom = execFileSync('chromium', [...flags, '--dump-dom', pathToFileURL(frame).href], { stdio: 'pipe' })
  expect(JSON.parse(decodeURIComponent(/seen:([^<\s]+)/.exec(dom.toString())[1]))).toEqual({
    sections: [
      'Findings',
      'Transactions',
      'Blockers',
      'Flame graph',
      'Hot keys',
      'Waits over time',
      'Timeline',
      'Deadlocks',
      'Regions',
    ],
    firstKey: `"${KEY}"`,
    injected: 0,
    overflows: false,
    isDark: scheme === 'dark',
    zoom: 4,
    flameWidths: [99, 1],
    holds: 2,
    cycleMembers: 4,
  })
})
