// Needs Debian's db5.3-util.
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { openEnvironment, printedStat, scratchDirectory } from '../../support/environments.js'
import { newDatabase } from '../../support/locking.js'

/** Figures that Berkeley DB 5.3 does not print. */
const OURS_ALONE = {
  txn: ['The number of region locks granted without waiting'],
  lock: ['The number of region locks granted without waiting'],
  buffer: [
    'The number of region locks granted without waiting',
    'Region size',
    'Cache flushes',
    'Pages forced from the cache',
  ],
  log: ['The number of region locks granted without waiting', 'Number of log files'],
}

/** Each label with the form of its line: numbers, sizes and dates are replaced by a word. */
function formsOf(lines) {
  const formOf = (text) =>
    text
      .replace(/^\w{3} \w{3} [ \d]\d \d\d:\d\d:\d\d \d{4}/, 'DATE')
      .replace(/^(\d+[GMK]?B ?)+\t/, 'SIZE\t')
      .replace(/0x[\da-f]+/, 'HEX')
      .replaceAll(/\d+/g, 'N')
  return lines.filter((line) => /^[^\t]+\t/.test(line)).map(formOf)
}

test('each line of printStat has the wording and form of a line of db5.3_stat, in the same order', async () => {
  const home = scratchDirectory()
  const run = (tool, args, input) => execFileSync(`db5.3_${tool}`, ['-h', home, ...args], { input, encoding: 'utf8' })
  fs.writeFileSync(path.join(home, 'DB_CONFIG'), 'set_lock_timeout 30000000\n')
  run('recover', ['-e'])
  run('load', ['-T', '-t', 'btree', 'accounts'], 'key\nvalue\n')
  run('checkpoint', ['-1'])

  const env = await openEnvironment()
  await newDatabase(env, { key: 'value' })
  await env.checkpoint()
  for (const [subsystem, flag] of Object.entries({ txn: '-t', lock: '-c', buffer: '-m', log: '-l' })) {
    const lines = printedStat(env, subsystem)
    const theirs = formsOf(run('stat', [flag]).split('\n'))
    const ours = [...new Set(formsOf(lines))].filter((line) => !OURS_ALONE[subsystem].includes(line.split('\t')[1]))
    expect(ours.length).toBeGreaterThan(5)
    expect.soft(ours, subsystem).toEqual([...new Set(theirs)].filter((line) => ours.includes(line)))
  }
})
