import { Bytes } from '../../common/bytes.js'
import { readIndexKey } from '../../common/codecs/index-key.js'
import { describeKey } from '../../common/codecs/index.js'
import { codeOf, errorToData } from '../../common/errors.js'
import { leavesEngineRunning } from '../../regions/txn/atomically.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { DatabaseFile } from '../methods/database-file.js'
import { descriptorOf, type IndexDescriptor } from '../records/descriptor.js'
import { Batch, everyKey, MAX_BATCH_RECORDS, type Reading } from '../records/span.js'
import type { StorageAccess } from '../records/storage-access.js'
import { readRecordKey, writeEntryValue } from './entry-layout.js'
import { IndexedRecord } from './indexed-record.js'
import { SecondaryIndex } from './secondary-index.js'

const describeIndexKey = ({ buffer, length }: Bytes): string => describeKey(readIndexKey(buffer, 0, length))

/** For `verify`: how an index differs from its records in one snapshot, if it does. One that is being built passes. */
export function* checkIndex(
  storage: StorageAccess,
  descriptor: IndexDescriptor,
  reading: Reading,
): Steps<string | undefined> {
  const { files } = storage.pool
  const database = descriptorOf(files, descriptor.index.of)
  if (!database) return files.isLive(descriptor.fileId) ? 'entries for a database that does not exist' : undefined
  const file = new DatabaseFile(storage, database)
  const index = new SecondaryIndex(file, descriptor)
  try {
    return (yield* perform(() => index.isBuilt(reading.visibility))) ? yield* compare(file, index, reading) : undefined
  } catch (error) {
    if (!leavesEngineRunning(error)) throw error
    if (!files.isLive(descriptor.fileId)) return undefined
    if (codeOf(error) !== 'DB_CORRUPT' && codeOf(error) !== 'EINVAL') throw error
    return `entries that cannot be compared with their records: ${errorToData(error).detail}`
  }
}

function* compare(file: DatabaseFile, index: SecondaryIndex, reading: Reading): Steps<string | undefined> {
  const [batch, stored, wanted] = [new Batch(), new Bytes(), new Bytes()]
  let matching = 0
  let missing = 0
  let example
  for (const span = everyKey(); !span.isDone; yield) {
    batch.skipsValues = !index.maker.readsValues
    yield* file.records.fill(reading, span, batch, MAX_BATCH_RECORDS)
    for (let at = 0; at < batch.count; at++) {
      const key = batch.key(at)
      for (const entry of index.maker.entriesOf(new IndexedRecord(file, key, batch.value(at)))) {
        const isThere = yield* perform(() => index.entries.getAs(reading, entry.key, stored, false))
        if (isThere && stored.compare(writeEntryValue(entry, key, wanted)) === 0) matching++
        else if (missing++ === 0) example = `${describeIndexKey(entry.key)} for ${file.describeKey(key)}`
      }
    }
  }
  if (missing > 0) return `an index that lacks ${missing} entries, such as ${example}`
  const strays = (yield* index.entries.count(reading, everyKey())) - matching
  return strays === 0
    ? undefined
    : `${strays} entries that match no record, such as ${yield* firstStray(file, index, reading)}`
}

function* firstStray(file: DatabaseFile, index: SecondaryIndex, reading: Reading): Steps<string | undefined> {
  const [batch, key, value] = [new Batch(), new Bytes(), new Bytes()]
  const { offsets, bytes } = batch
  for (const span = everyKey(); !span.isDone; yield) {
    yield* index.entries.skim(reading, span, batch, MAX_BATCH_RECORDS)
    for (let at = 0; at < batch.count; at++) {
      const entryKey = batch.key(at)
      readRecordKey(bytes.view, offsets[2 * at], offsets[2 * at + 1], offsets[2 * at + 2], key)
      const hasRecord = yield* perform(() => file.records.getAs(reading, key, value, !index.maker.readsValues))
      const entries = hasRecord ? index.maker.entriesOf(new IndexedRecord(file, key, value)) : []
      if (!entries.some((entry) => entry.key.compare(entryKey) === 0)) {
        return `${describeIndexKey(entryKey)} for ${file.describeKey(key)}`
      }
    }
  }
  return undefined
}
