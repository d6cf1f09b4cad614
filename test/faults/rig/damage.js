import assert from 'node:assert/strict'
import path from 'node:path'
import { fileIdOfName, pageBytesOf } from '../../../dist/src/regions/buffer/file-id.js'
import { pageChecksum } from '../../../dist/src/regions/buffer/page-header.js'
import { isRecordLength, recordChecksum } from '../../../dist/src/regions/log/record-layout.js'
import { Thread } from '../../../dist/src/runtime/memory/thread.js'
import { randomIntegers } from '../../support/seeds.js'
import { FaultyDisk } from './faulty-disk.js'
import { digestOf, Run } from './history.js'
import { progress } from './in-worker.js'
import { enumsOf } from './layouts.js'
import { makeRepeatable, openOnDisk } from './one-thread.js'
import { SCENARIOS } from './scenarios.js'

const { LogFileField } = enumsOf('regions/log/log-layout')
const { RecordField } = enumsOf('regions/log/record-layout')
const { PageField } = enumsOf('regions/buffer/page-header')
/** Far more than any specimen holds. */
const MAX_BYTES = 16 * 1024 * 1024
const WILD_WORDS = [0, 1, -1, 0x7fffffff, -0x80000000, 0xffff, 0xfffe, 0x10000, 511, 512]

/** Errors that the engine did not mean, and sizes that it took on trust. It may have hidden them behind a code. */
const mishaps = []
const { requestRestart } = Thread.prototype
Thread.prototype.requestRestart = function () {
  if (this.isWriting) mishaps.push(new Error('a step ended in an error with no code'))
  requestRestart.call(this)
}
const { allocUnsafe } = Buffer
Buffer.allocUnsafe = (bytes) => {
  if (bytes > MAX_BYTES) mishaps.push(new Error(`${bytes} bytes were allocated`))
  return allocUnsafe(bytes)
}

/** The files that a scenario leaves when it closes, or else when it is killed, with nothing checkpointed. */
async function specimen(name, seed, isClosed) {
  makeRepeatable()
  const disk = new FaultyDisk()
  const { env, tick, unplug } = await openOnDisk(disk, { logFileSize: isClosed ? 16 * 1024 : 4 * 1024 * 1024 })
  const run = new Run(env, randomIntegers(seed), [])
  // A tick purges as a checkpoint does, so that the log has merges too.
  if (!isClosed) env.checkpoint = tick
  await SCENARIOS[name](run)
  await run.create('last but one')
  await run.create('last')
  if (!isClosed) await leaveWorkUnfinished(env)
  await (isClosed ? env.close() : unplug())
  return { files: disk.files(), digests: run.digests }
}

async function leaveWorkUnfinished(env) {
  const [db, txn] = [await env.openDatabase('last'), env.begin()]
  for (let key = 0; key < 5; key++) await db.put(key, 'never committed', { txn })
  await txn.abort()
  await db.put(0, 'never committed', { txn: env.begin() })
  const prepared = env.begin()
  await db.put(9, 'in doubt', { txn: prepared })
  await db.range({ gt: 9, txn: prepared }).next()
  await prepared.prepare('xid')
}

const pick = (random, list) => list[random(list.length)]
const baseName = (file) => path.basename(file)

/** Where a log file's records start, and where the last ends. */
function recordOffsets(content) {
  const offsets = [LogFileField.Records + 8]
  for (let length; isRecordLength((length = content.readInt32LE(offsets.at(-1))));)
    offsets.push(offsets.at(-1) + length)
  return offsets
}

async function eachCase(what, { seed, count, from = 0 }, files, spoil, check) {
  const outcomes = {}
  for (let index = from; index < count; index++) {
    const random = randomIntegers(seed, index)
    const spoilt = new Map(files)
    const harm = spoil(spoilt, random)
    progress(`${what} with seed ${seed}, case ${index}: ${harm.text}`)
    const outcome = await check(FaultyDisk.holding(spoilt), harm, random)
    assert.ifError(mishaps.pop())
    outcomes[outcome] = (outcomes[outcome] ?? 0) + 1
  }
  return outcomes
}

function harmFile(files, random) {
  const file = pick(
    random,
    [...files.keys()].filter((file) => files.get(file).length > 0),
  )
  const content = Buffer.from(files.get(file))
  const used = Math.max(
    1,
    content.findLastIndex((byte) => byte !== 0),
  )
  const at = random(used)
  const kind = pick(random, ['flip', 'flip', 'flip', 'flip', 'zero a sector', 'cut', 'remove'])
  if (kind === 'flip') content[at] ^= 1 << random(8)
  if (kind === 'zero a sector') content.fill(0, at & -512, Math.min(content.length, (at & -512) + 512))
  files.set(file, kind === 'cut' ? content.subarray(0, at) : content)
  if (kind === 'remove') files.delete(file)
  return { kind, file, isNearEnd: used - at < 1024, text: `${kind} at byte ${at} of ${file}` }
}

/** Flips a bit, zeroes a sector, cuts a file short or removes it. The result is a refusal by name, or the right data. */
export async function damageFiles(name, options) {
  const { files, digests } = await specimen(name, options.seed, options.isClosed)
  return eachCase(`damage to ${name}`, options, files, harmFile, async (disk, { kind, file, isNearEnd }) => {
    // The log's end cannot be told from a torn tail, and a log that is cut short not from one that ended there.
    const isOpenLog = !options.isClosed && baseName(file).startsWith('log.')
    const allowed = digests.slice(isOpenLog && kind === 'cut' ? 0 : isOpenLog && isNearEnd ? -3 : -1)
    let opened
    try {
      opened = await openOnDisk(disk)
      assert.ok(allowed.includes(await digestOf(opened.env, [])), 'wrong data')
      return 'unharmed'
    } catch (error) {
      if (error.code !== 'DB_VERSION_MISMATCH' && error.code !== 'DB_CORRUPT') throw error
      assert.match(error.message, baseName(file).startsWith('log.') ? /log/ : new RegExp(baseName(file)))
      if (opened) assert.notDeepEqual(await opened.env.verify(), { problems: [] })
      return 'refused'
    } finally {
      await opened?.unplug()
    }
  })
}

/** Most of what steers the engine is near the front of a page or a record. */
function scramble(content, start, end, random) {
  const places = []
  for (let left = 1 + random(3); left > 0; left--) {
    const at = start + random(Math.min(end - start - 3, pick(random, [16, 48, 128, Infinity])))
    if (random(2)) content[at] = random(2) ? random(256) : content[at] ^ (1 << random(8))
    else content.writeInt32LE(random(2) ? pick(random, WILD_WORDS) : random(40), at & -2)
    places.push(at)
  }
  return places
}

function forgePage(files, random) {
  const file = pick(
    random,
    [...files.keys()].filter((file) => fileIdOfName(baseName(file)) && files.get(file).length > 0),
  )
  const content = Buffer.from(files.get(file))
  const fileId = fileIdOfName(baseName(file))
  const pageBytes = pageBytesOf(fileId)
  const page = pageBytes * random(Math.min(content.length / pageBytes, pick(random, [4, Infinity])))
  const cells = page + pageBytes - Math.min(200, pageBytes / 2)
  const places = scramble(content, random(4) ? page + PageField.Content : cells, page + pageBytes, random)
  content.writeUInt32LE(pageChecksum(content, page, pageBytes, fileId), page + PageField.Checksum)
  files.set(file, content)
  return { text: `bytes ${places.map((at) => at - page)} of page ${page / pageBytes} of ${file}` }
}

function forgeRecord(files, random) {
  const file = [...files.keys()].find((file) => baseName(file).startsWith('log.'))
  const content = Buffer.from(new Uint8Array(files.get(file)).buffer)
  const offsets = recordOffsets(content)
  const typeAt = (offset) => content[offset + RecordField.Type]
  const type = pick(random, [...new Set(offsets.slice(0, -1).map(typeAt))])
  const start = pick(
    random,
    offsets.slice(0, -1).filter((offset) => typeAt(offset) === type),
  )
  const length = content.readInt32LE(start)
  const places = scramble(content, start + RecordField.Type, start + length, random)
  const words = new Int32Array(content.buffer, start, length / 4)
  words[RecordField.Checksum / 4] = recordChecksum(words, 0, length, start - LogFileField.Records)
  files.set(file, content)
  return { text: `bytes ${places.map((at) => at - start)} of the record of type ${type} at ${start}` }
}

/** Tries all that reads or changes pages. Returns whether anything was refused. */
async function exercise(env, random) {
  let wasRefused = false
  const attempt = (work) =>
    work().catch((error) => {
      if (error.name !== 'ClowderError') throw error
      wasRefused = true
    })
  await attempt(async () => (wasRefused ||= (await env.verify()).problems.length > 0))
  await attempt(async () => Promise.all((await env.recoverPrepared()).map((txn) => txn.abort())))
  for (const name of (await attempt(() => env.listDatabases())) ?? []) {
    await attempt(async () => {
      const db = await env.openDatabase(name)
      const entries = []
      await attempt(() => db.stat())
      for (const reverse of db.type === 'hash' ? [false] : [false, true]) {
        await attempt(async () => {
          for await (const entry of db.range({ reverse })) assert.ok(entries.push(entry) < 100_000, 'a scan loops')
        })
      }
      await env.transaction(async (txn) => {
        for (const { key, value } of entries.filter(() => random(entries.length) < 40)) {
          await (random(2)
            ? db.delete(key, { txn })
            : db.put(key, db.type === 'btree' ? 'x'.repeat(90) : value, { txn }))
        }
        if (random(2)) await txn.abort()
      })
    })
  }
  await attempt(() => env.checkpoint())
  return wasRefused
}

/** Changes a page or a log record and gives it a checksum that fits. Wrong data may come of that, but only coded errors. */
export async function forge(name, options) {
  const { files } = await specimen(name, options.seed, options.isClosed)
  const spoil = options.isClosed ? forgePage : forgeRecord
  return eachCase(`forgery in ${name}`, options, files, spoil, async (disk, _harm, random) => {
    const opened = await openOnDisk(disk, { lockTimeoutMs: 100 }).catch((error) =>
      assert.equal(error.code, 'DB_CORRUPT', error),
    )
    if (!opened) return 'refused'
    const wasRefused = await exercise(opened.env, random)
    await opened.unplug()
    for (const [file, content] of disk.files()) assert.ok(content.length < MAX_BYTES, `${file} has grown wildly`)
    return wasRefused ? 'refused' : 'accepted'
  })
}
