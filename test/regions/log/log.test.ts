import fs from 'node:fs'
import path from 'node:path'
import fc from 'fast-check'
import { expect, onTestFinished, test, vi } from 'vitest'
import { Directory } from '../../../src/runtime/fs/directory.js'
import { nodeFileSystem } from '../../../src/runtime/fs/node-file-system.js'
import { withBlockingSyncs } from '../../../src/runtime/fs/syncing.js'
import { logFileName } from '../../../src/regions/log/log-files.js'
import { LogFileField, LogRing, LogWord } from '../../../src/regions/log/log-layout.js'
import { Direction, LogReader } from '../../../src/regions/log/log-reader.js'
import { createLog, openLog } from '../../../src/regions/log/log-tail.js'
import { Log } from '../../../src/regions/log/log.js'
import { LogLimit, recordChecksum, RecordField, RecordType } from '../../../src/regions/log/record-layout.js'
import { Bell, Control, Counter, Slot, ThreadWord, threadWord } from '../../../src/runtime/memory/control-layout.js'
import * as ordering from '../../../src/runtime/memory/region.js'
import { Region } from '../../../src/runtime/memory/region.js'
import { Thread } from '../../../src/runtime/memory/thread.js'
import { Wait } from '../../../src/runtime/memory/wait.js'
import { coded, scratchDirectory } from '../../support/environments.js'
import { seedOr } from '../../support/seeds.js'

const FIRST = LogLimit.FirstLsn

/** Opens the directory's log with fresh memory, as after a crash. */
function openAt(home, fileBytes = 16384, from = FIRST, durableTo = from) {
  const thread = new Thread(Region.allocate(Control.Size), Slot.FirstCaller)
  const log = new Log(new Region(Region.allocate(LogWord.Size)), thread, new Directory(home, nodeFileSystem), fileBytes)
  onTestFinished(() => log.files.close())
  if (fs.readdirSync(home).length === 0) withBlockingSyncs(createLog(log, from))
  withBlockingSyncs(openLog(log, { neededFrom: from, redoFrom: from, durableTo }))
  return { log, thread }
}

function append(log, body) {
  log.draft.begin(RecordType.Locks).endWithJson(body)
  return { lsn: log.append(), body }
}

const appendMany = (log, count, bytes = 500) =>
  Array.from({ length: count }, (_, n) => append(log, `${n};`.padEnd(bytes)))

function expectReadable(log, records) {
  for (const direction of [Direction.Forward, Direction.Backward, Direction.Scattered]) {
    const reader = new LogReader(log, direction)
    const ordered = direction === Direction.Backward ? records.toReversed() : records
    expect(ordered.filter(({ lsn, body }) => reader.read(lsn).json() !== body).map(({ lsn }) => lsn)).toEqual([])
  }
}

function spoil(home, log, lsn) {
  const { first } = log.files.extentOf(lsn)
  const file = path.join(home, logFileName(first))
  const content = fs.readFileSync(file)
  content[LogFileField.Records + lsn - first + RecordField.Body] ^= 1
  fs.writeFileSync(file, content)
}

test('records come back from the ring and the files, through reopenings with other file sizes', () => {
  const run = fc.record({
    fileBytes: fc.oneof(fc.constantFrom(16384, 65536), fc.integer({ min: 16384, max: 100_000 })),
    lengths: fc.array(fc.oneof(fc.nat(300), fc.nat(40_000)), { maxLength: 12 }),
  })
  const property = fc.property(fc.array(run, { minLength: 2, maxLength: 4 }), (runs) => {
    const home = scratchDirectory()
    const records = []
    let end = FIRST
    for (const { fileBytes, lengths } of runs) {
      const { log } = openAt(home, fileBytes)
      expect(log.end).toBe(end)
      records.push(...lengths.map((length, index) => append(log, String(index % 10).repeat(length))))
      expectReadable(log, records)
      log.write((end = log.end))
    }
  })
  fc.assert(property, { seed: seedOr(1), numRuns: 15 })
})

test.each([FIRST, 2 ** 32 - 2 ** 20 + FIRST, 2 ** 45 + FIRST])('the ring goes round, from position %i', (from) => {
  const home = scratchDirectory()
  const { log } = openAt(home, 2 ** 20, from)
  const records = appendMany(log, 25, 400_000)
  expect(log.end - log.written).toBeLessThan(LogRing.Bytes)
  expectReadable(log, records)
  log.write(log.end)
  expect(openAt(home, 2 ** 20, from).log.end).toBe(log.end)
})

test.each([16384, 20_001])('with files of %i bytes, what is left after a removal can be read', (fileBytes) => {
  const home = scratchDirectory()
  const { log } = openAt(home, fileBytes)
  const records = appendMany(log, 100).slice(50)
  log.makeDurable(log.end)
  log.removeBefore(records[0].lsn)
  expect(log.start).toBe(fileBytes)
  expect(log.files.list()[0]).toBe(fileBytes)
  expectReadable(openAt(home, fileBytes, records[0].lsn).log, records)
  expect(() => openAt(home, fileBytes)).toThrow(coded('DB_CORRUPT', /missing/))
})

test('reading backward opens no file before the record, which a checkpoint may be removing', () => {
  const home = scratchDirectory()
  const before = openAt(home).log
  const records = appendMany(before, 100).slice(50)
  before.write(before.end)
  const { log } = openAt(home)
  fs.rmSync(path.join(home, logFileName(0)))
  expectReadable(log, records)
})

test('a torn tail ends the log, and the records that outlived it never come back', () => {
  const home = scratchDirectory()
  const { log } = openAt(home)
  const kept = appendMany(log, 10)
  log.makeDurable(log.end)
  const [torn] = appendMany(log, 60)
  log.write(log.end)
  spoil(home, log, torn.lsn)

  const second = openAt(home).log
  expect(second.end).toBe(torn.lsn)
  kept.push(...appendMany(second, 1))
  second.write(second.end)
  const third = openAt(home).log
  expect(third.end).toBe(second.end)
  expectReadable(third, kept)
})

test.each(['a later record', 'the checkpoint'])('damage is no torn tail if %s says that it was durable', (witness) => {
  const home = scratchDirectory()
  const { log } = openAt(home)
  const records = appendMany(log, 10)
  log.makeDurable(log.end)
  if (witness === 'a later record') appendMany(log, 1)
  log.write(log.end)
  spoil(home, log, records[5].lsn)
  const durableTo = witness === 'the checkpoint' ? log.end : FIRST
  const place = new RegExp(`log\\.0+ at byte ${LogFileField.Records + records[5].lsn}`)
  expect(() => openAt(home, 16384, FIRST, durableTo)).toThrow(coded('DB_CORRUPT', place))
})

test('a sync covers all that was appended, and a caller that must not block asks the actor for it', () => {
  const { log, thread } = openAt(scratchDirectory())
  const records = appendMany(log, 3)
  thread.doesOwnIo = false
  expect(() => log.makeDurable(log.end)).toThrow(expect.any(Wait))
  expect(thread.control.words[threadWord(Slot.Commits) + ThreadWord.Bell]).toBe(Bell.SyncLog)
  expect(log.written).toBe(FIRST)

  thread.doesOwnIo = true
  log.makeDurable(records[1].lsn)
  log.makeDurable(log.end)
  expect([log.durable, thread.counters[Counter.LogSyncs]]).toEqual([log.end, 1])
})

test('no two flipped bits of a small record cancel in its checksum', () => {
  const words = Int32Array.from({ length: 12 }, (_, index) => Math.imul(index + 1, 0x2c9277b5))
  const flip = (bit) => (words[bit >> 5] ^= 1 << bit)
  const checksum = () => recordChecksum(words, 0, words.byteLength, FIRST)
  const [sound, unnoticed] = [checksum(), []]
  for (let first = 8 * RecordField.Type; first < 8 * words.byteLength; first++) {
    for (let second = first + 1; second < 8 * words.byteLength; second++) {
      ;[first, second].forEach(flip)
      if (checksum() === sound) unnoticed.push([first, second])
      ;[first, second].forEach(flip)
    }
  }
  expect(unnoticed).toEqual([])
})

test("a reader that has seen the log's end does not copy what the ring held before, as ARM would let it", () => {
  const { log } = openAt(scratchDirectory())
  const { lsn } = append(log, 'new')
  const { bytes } = log.region
  const at = bytes.indexOf('"new"', LogWord.Ring * 4)
  bytes.write('"old"', at)
  const fence = vi.spyOn(ordering, 'fence').mockImplementation(() => void bytes.write('"new"', at))
  onTestFinished(() => fence.mockRestore())
  expect(new LogReader(log, Direction.Forward).read(lsn).json()).toBe('new')
})
