import { runInNewContext } from 'node:vm'
import { describe, expect, test } from 'vitest'
import * as check from '../../../src/common/options/options.js'

const txn = new (class Transaction {
  commit() {}
})()
const { signal } = new AbortController()
const einval = (text) => expect.objectContaining({ code: 'EINVAL', message: expect.stringContaining(text) })
const forBegin = {
  parent: txn,
  isolation: 'snapshot',
  durability: 'none',
  noWait: true,
  lockTimeoutMs: 0,
  timeoutMs: 1.5,
  signal,
  name: 'a',
}

describe.each(
  Object.entries({
    checkEnvironmentOptions: {
      create: false,
      readOnly: true,
      cacheSize: 1,
      durability: 'write',
      maxLocks: 1_048_576,
      maxLockers: 65_000,
      maxLockObjects: 1,
      maxTransactions: 1,
      lockTimeoutMs: 0,
      txnTimeoutMs: 5,
      deadlockPolicy: 'manual',
      lockConflicts: [[1]],
      logFileSize: 16_384,
      logAutoRemove: false,
      maxRetainedLog: 2 ** 40,
    },
    checkDatabaseOptions: {
      type: 'queue',
      create: true,
      readOnly: false,
      valueEncoding: 'json',
      pageSize: 512,
      recordLength: 1,
      padByte: 0,
      extentSize: 4,
      renumber: false,
    },
    checkTransactionOptions: forBegin,
    checkRetryOptions: { ...forBegin, retries: 0 },
    checkTxnOption: { txn },
    checkReadOptions: { txn, forUpdate: true },
    checkPutOptions: { txn, noOverwrite: false },
    checkRangeOptions: { txn, forUpdate: false, reverse: true, limit: Infinity },
    checkConsumeOptions: { txn, wait: true, timeoutMs: 1, signal },
    checkLockOptions: { noWait: true, timeoutMs: 1, signal },
    checkStatOptions: { clear: true },
    checkPrintStatOptions: { clear: true, all: true, write() {} },
    checkDatabaseStatOptions: { fast: true },
    checkProfileOptions: { stacks: true },
  }),
)('%s', (checker, valid) => {
  const run = check[checker]

  test('returns valid options as they are', () => {
    const leftOut = Object.fromEntries([...Object.keys(valid), 'other'].map((name) => [name, undefined]))
    const foreign = Object.assign(runInNewContext('({})'), valid)
    for (const options of [valid, leftOut, foreign, { __proto__: null, ...valid }]) expect(run(options)).toBe(options)
    expect(run(undefined)).toEqual({})
    expect(Object.isFrozen(run(undefined))).toBe(true)
  })

  test('names an option that is misspelt or of the wrong type', () => {
    for (const [name, value] of Object.entries(valid)) {
      expect(() => run({ [name.toUpperCase()]: value })).toThrow(einval(`Did you mean ${name}?`))
      expect(() => run({ [name[1] + name[0] + name.slice(2)]: value })).toThrow(einval(`Did you mean ${name}?`))
      // null takes a call out of an ambient transaction.
      const nulls = value === txn ? [] : [null]
      for (const wrong of [...nulls, NaN, -1, Symbol(), typeof value === 'string' ? 1 : '1']) {
        expect(() => run({ ...valid, [name]: wrong })).toThrow(einval(`the option ${name} of`))
      }
    }
    expect(() => run({ toString: 1 })).toThrow(einval('"toString" is not an option'))
  })

  test('refuses what is not a bag of options', () => {
    for (const wrong of [null, true, 'sync', [], () => {}, signal, new Map()])
      expect(() => run(wrong)).toThrow(einval('must be an object'))
    expect(() => run(txn)).toThrow(einval('Pass { txn }'))
  })
})

test.each([
  [{ maxLocks: 1_048_577 }, 'from 1 to 1048576, not 1048577'],
  [{ maxTransactions: 65_001 }, 'to 65000'],
  [{ cacheSize: 1.5 }, 'an integer'],
  [{ logFileSize: 16_383 }, 'from 16384 to 1073741824'],
  [{ durability: 'fsync' }, `one of 'sync', 'write', 'none', not "fsync"`],
  [{ lockConflicts: [[0, 1]] }, 'square'],
  [{ lockConflicts: [[2]] }, 'square'],
  [{ lockConflicts: new Array(1) }, 'square'],
  [{ lockConflicts: new Array(33).fill(new Array(33).fill(0)) }, '32 rows'],
  [{ lockTimeout: 1 }, 'Did you mean lockTimeoutMs?'],
  [{ cache: 1 }, 'Did you mean cacheSize?'],
  [{ sync: true }, 'Did you mean durability?'],
  [{ 'zz\n': 1 }, '"zz\\n" is not an option of open. It takes create,'],
])('open refuses case %#', (options, message) => {
  expect(() => check.checkEnvironmentOptions(options)).toThrow(einval(message))
})

test.each([
  [{ pageSize: 1000 }, 'power of two'],
  [{ pageSize: 131_072 }, 'power of two'],
  [{ recordNumbers: true, duplicates: 'sorted' }, 'exclude each other'],
  [{ type: 'hash', recordNumbers: true }, "recordNumbers is for btree databases, and the type is 'hash'"],
  [{ type: 'btree', padByte: 0 }, 'padByte is for recno and queue'],
  [{ fillFactor: 8, renumber: true }, 'fillFactor is for hash databases, and renumber is not'],
])('openDatabase refuses %o', (options, message) => {
  expect(() => check.checkDatabaseOptions(options)).toThrow(einval(message))
})

test('an existing database may be opened with options of its type and no type', () => {
  expect(check.checkDatabaseOptions({ renumber: true, recordLength: 8 })).toEqual({ renumber: true, recordLength: 8 })
})

test('a required option may not be left out', () => {
  const run = check.optionsChecker('elect', { sites: check.is.integer(1) }, ['sites'])
  for (const options of [undefined, {}]) expect(() => run(options)).toThrow(einval('elect needs the option sites'))
  expect(run({ sites: 3 })).toEqual({ sites: 3 })
})
