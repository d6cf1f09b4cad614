import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { parseDbConfig, readDbConfig } from '../../../src/common/options/db-config.js'
import { checkEnvironmentOptions } from '../../../src/common/options/options.js'
import { scratchDirectory } from '../../support/environments.js'
import { seedOr } from '../../support/seeds.js'
import { editor } from './saved-text.js'

const parse = (text) => parseDbConfig(Buffer.from(text), 'DB_CONFIG')

const LINES = [
  'set_cachesize 2 524288000 1',
  'set_lk_max_locks 5000',
  'set_lk_max_lockers 600',
  'set_lk_max_objects 700',
  'set_lk_detect DB_LOCK_MINWRITE',
  'set_lock_timeout 2500000',
  'set_txn_timeout 1',
  'set_tx_max 80',
  'set_lg_max 1048576',
  'set_flags DB_TXN_WRITE_NOSYNC',
  'log_set_config DB_LOG_AUTO_REMOVE off',
  'rep_set_priority 0',
  'rep_set_request 10000 80000',
]

const MEANING = {
  options: {
    cacheSize: 2 ** 31 + 524_288_000,
    maxLocks: 5000,
    maxLockers: 600,
    maxLockObjects: 700,
    pageLockLimits: ['maxLocks', 'maxLockObjects'],
    deadlockPolicy: 'minWrite',
    lockTimeoutMs: 2500,
    txnTimeoutMs: 1,
    maxTransactions: 80,
    logFileSize: 1_048_576,
    durability: 'write',
    logAutoRemove: false,
  },
  replication: { priority: 0, request: { minMicroseconds: 10_000, maxMicroseconds: 80_000 } },
  warnings: [],
}

test('the file is read from the home directory, if it is there and a small file', () => {
  const home = scratchDirectory()
  const path = join(home, 'DB_CONFIG')
  expect(readDbConfig(home)).toEqual({ options: {}, replication: {}, warnings: [] })
  writeFileSync(path, LINES.join('\n'))
  expect(readDbConfig(home)).toEqual(MEANING)
  writeFileSync(path, '#\n'.repeat(600_000))
  expect(() => readDbConfig(home)).toThrow('at most 1048576 bytes')
  rmSync(path)
  mkdirSync(path)
  expect(() => readDbConfig(home)).toThrow('must be a text file')
})

test('the way that it was typed and saved makes no difference', () => {
  const style = fc.record({
    gap: fc.constantFrom(' ', '\t', '  \t', '\u00a0'),
    indent: fc.constantFrom('', '  ', '\t'),
    tail: fc.constantFrom('', ' ', ' # réglage'),
    letters: fc.constantFrom('toString', 'toUpperCase', 'toLowerCase'),
    above: fc.constantFrom([], [''], ['# set_tx_max 1']),
  })
  const styles = fc.array(style, { minLength: LINES.length, maxLength: LINES.length })
  const property = fc.property(styles, editor, (typing, save) => {
    const lines = typing.flatMap(({ gap, indent, tail, letters, above }, index) => [
      ...above,
      indent + LINES[index][letters]().replaceAll(' ', gap) + tail,
    ])
    expect(parseDbConfig(save(lines), 'DB_CONFIG')).toEqual(MEANING)
  })
  fc.assert(property, { seed: seedOr(1), numRuns: 300 })
})

test.each([
  ['set_flags DB_TXN_NOSYNC on', { durability: 'none' }],
  ['set_flags DB_TXN_NOSYNC off', { durability: 'sync' }],
  ['set_flags DB_TXN_WRITE_NOSYNC\nset_flags DB_TXN_NOSYNC off', { durability: 'write' }],
  ['set_tx_max 5\nset_tx_max 0', { maxTransactions: undefined }],
  ['set_lock_timeout 0', { lockTimeoutMs: 0 }],
  ['# mixed endings\rset_tx_max 5\n', { maxTransactions: 5 }],
])('%j sets %o', (text, options) => {
  expect(parse(text).options).toStrictEqual(options)
})

test.each([
  ['set_lk_max_lockers 150000', { options: { maxLockers: 65_000 } }, /above the most .* 65000 is used/],
  ['set_lg_max 4294967295', { options: { logFileSize: 2 ** 30 } }, /above the most/],
  ['set_lg_max 1000', { options: { logFileSize: 16_384 } }, /below the least/],
  ['set_lk_max 900', { options: { maxLocks: 900, maxLockers: 900, maxLockObjects: 900 } }, /old name/],
  ['db_data_dir .', {}, /ignored/],
  ['rep_set_config DB_REPMGR_CONF_2SITE_STRICT off', {}, /ignored/],
  ['rep_set_timeout DB_REP_LEASE_TIMEOUT 5', {}, /ignored/],
  ['repmgr_set_ack_policy DB_REPMGR_ACKS_ONE_PEER', { replication: { acks: 'one' } }, /no exact counterpart/],
])('%j is a warning', (text, config, warning) => {
  expect(parse(text)).toMatchObject({ ...config, warnings: [expect.stringMatching(warning)] })
})

test.each([
  ['rep_set_config DB_REP_CONF_AUTOINIT off', { autoInit: false }],
  ['rep_set_config DB_REP_CONF_NOAUTOINIT', { autoInit: false }],
  ['rep_set_timeout db_rep_ack_timeout 1500', { ackTimeoutMs: 2 }],
])('%j sets %o for replication', (text, replication) => {
  expect(parse(text)).toEqual({ options: {}, replication, warnings: [] })
})

test('a real directive with no effect here is a warning', () => {
  expect(
    parse('set_flags DB_AUTO_COMMIT\nset_lg_dir /var/log\nset_flags DB_DIRECT_DB\nset_flags DB_YIELDCPU off').warnings,
  ).toEqual([
    'DB_CONFIG line 2: "set_lg_dir /var/log" does not apply to clowderdb and is ignored.',
    'DB_CONFIG line 3: "set_flags DB_DIRECT_DB" does not apply to clowderdb and is ignored.',
  ])
})

test.each([
  ['set_cachsize 0 1 1', 'Did you mean set_cachesize?'],
  ['set_tx_max=5', 'spaces between'],
  ['constructor 1', 'is not a directive'],
  ['set_tx_max', 'needs a value'],
  ['set_cachesize 1000', 'takes GIGABYTES BYTES CACHES'],
  ['set_lg_max 10MB', 'plain digits'],
  ['set_tx_max 1,000', 'plain digits'],
  ['set_tx_max -1', 'plain digits'],
  ['set_lock_timeout 4294967296', 'to 4294967295'],
  ['repmgr_set_ack_policy DB_REPMGR_ACKS_QORUM', 'Did you mean DB_REPMGR_ACKS_QUORUM?'],
  ['rep_set_timeout DB_REP_ACK_TIMEOUT 1s', 'plain digits'],
  ['set_lk_detect DB_LOCK_YONGEST', 'Did you mean DB_LOCK_YOUNGEST?'],
  ['set_flags DB_TXN_NOSYNC yes', 'It takes on, off'],
  ['rep_set_request 9 8', 'at least MIN'],
  ['rep_set_request 0 8', 'above 0'],
])('%j is EINVAL with its line number', (line, message) => {
  const run = () => parse(`# settings\n\n${line}\n`)
  expect(run).toThrow(/^EINVAL: DB_CONFIG line 3: /)
  expect(run).toThrow(message)
})

test('a damaged file gives valid options or a printable EINVAL', () => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.integer({ min: 0x30, max: 0x39 }))), {
    maxLength: 4,
  })
  const property = fc.property(fc.shuffledSubarray(LINES, { minLength: 1 }), editor, damage, (lines, save, edits) => {
    const content = save(lines)
    for (const [at, byte] of edits) content[at % content.length] = byte
    let config
    try {
      config = parseDbConfig(content, 'DB_CONFIG')
    } catch (error) {
      expect(error.message).toMatch(/^EINVAL: DB_CONFIG \P{Cc}+$/u)
      return
    }
    const { pageLockLimits: _fileOnly, ...options } = config.options
    expect(checkEnvironmentOptions(options)).toBe(options)
  })
  fc.assert(property, { seed: seedOr(1), numRuns: 2000 })
})
