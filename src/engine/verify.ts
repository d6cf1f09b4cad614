import { databaseNameOf, descriptorOf } from '../storage/records/descriptor.js'
import { PieceKey, readOverflowRef } from '../storage/records/overflow.js'
import { Batch, MAX_BATCH_RECORDS, Span } from '../storage/records/span.js'
import type { StorageAccess } from '../storage/records/storage-access.js'
import { codeOf } from '../common/errors.js'
import { quote } from '../common/printable.js'
import { FileState } from '../regions/buffer/file-table.js'
import { checkRecords } from '../storage/methods/check.js'
import { openMethod } from '../storage/methods/index.js'
import { Topic } from '../runtime/memory/control-layout.js'
import { perform, type Steps } from '../runtime/memory/wait.js'
import { META_PAGE, TreeId } from '../storage/btree/meta-layout.js'
import { FileCheck } from '../storage/btree/verify-file.js'
import type { Visibility } from '../regions/txn/visibility.js'

/** Checks every file. Writers go on, except that one which must split a page waits for its file's turn to end. */
export function* verifyEnvironment(storage: StorageAccess): Steps<string[]> {
  const problems = []
  for (const fileId of storage.pool.files.ids()) problems.push(...(yield* verifyDatabase(storage, fileId)))
  return problems
}

/** Each problem names the database. One that has been removed has none. */
export function* verifyDatabase(storage: StorageAccess, fileId: number): Steps<string[]> {
  const name = databaseNameOf(storage.pool.files, fileId)
  const label = name === undefined ? 'the catalog' : quote(name)
  try {
    const problems = yield* verifyFile(storage, fileId)
    return storage.pool.files.isLive(fileId) ? problems.map((problem) => `${label}: ${problem}`) : []
  } catch (error) {
    const isRemoval = codeOf(error) === 'EINVAL' || codeOf(error) === 'DB_SNAPSHOT_TOO_OLD'
    if (isRemoval && !storage.pool.files.isLive(fileId)) return []
    throw error
  }
}

/** Lets writers go on in a file whose check was cut off. */
export function thawFiles({ pool: { files }, thread }: StorageAccess): void {
  for (const fileId of files.ids()) files.changeState(fileId, FileState.Frozen, FileState.Live)
  thread.broadcast(Topic.Pages)
}

export function* verifyFile(storage: StorageAccess, fileId: number): Steps<string[]> {
  const { forest, pool, thread, transactions } = storage
  const check = new FileCheck(forest, fileId)
  // The check starts by latching the meta page, which waits out an action that has not seen this.
  if (!pool.files.changeState(fileId, FileState.Live, FileState.Frozen)) return []
  try {
    yield* check.run()
  } finally {
    pool.files.changeState(fileId, FileState.Frozen, FileState.Live)
    thread.broadcast(Topic.Pages)
  }
  if (check.problems.length > 0) return check.problems
  const visibility = transactions.takeSnapshot()
  try {
    yield* checkLargeValues(storage, fileId, visibility, check)
    const descriptor = descriptorOf(pool.files, fileId)
    if (descriptor && check.problems.length === 0) {
      const reading = { txn: undefined, visibility, forUpdate: false }
      const problem = yield* checkRecords(openMethod(storage, descriptor), reading)
      if (problem) check.report(META_PAGE, `leads to ${problem}`)
    }
  } finally {
    transactions.snapshots.release(visibility.snapshot!)
  }
  return check.problems
}

/** Each large value has pieces that add up to its length, and each piece has a value. */
function* checkLargeValues(
  storage: StorageAccess,
  fileId: number,
  visibility: Visibility,
  check: FileCheck,
): Steps<void> {
  if ((yield* perform(() => storage.forest.tree(fileId, TreeId.Overflow).root)) === 0) return
  const missingBytes = new Map<number, number>()
  const add = (id: number, bytes: number): unknown => missingBytes.set(id, (missingBytes.get(id) ?? 0) + bytes)
  const batch = new Batch()
  const { offsets, bytes } = batch
  for (let id = 0; id < TreeId.Count; id++) {
    const tree = storage.forest.tree(fileId, id)
    for (const span = new Span(undefined, undefined, false); !span.isDone; yield) {
      const reading = { txn: undefined, visibility, forUpdate: false }
      yield* perform(() => storage.scanner.scan(tree, reading, span, batch, MAX_BATCH_RECORDS, undefined))
      if (batch.isOverflow) {
        const ref = readOverflowRef(bytes.view, offsets[1])
        add(ref.id, ref.length)
      }
      for (let index = 0; id === TreeId.Overflow && index < batch.count; index++) {
        add(bytes.view.getFloat64(offsets[2 * index] + PieceKey.Id), offsets[2 * index + 1] - offsets[2 * index + 2])
      }
    }
  }
  storage.transactions.snapshots.check(visibility.snapshot!)
  for (const [id, missing] of missingBytes) {
    if (missing > 0) check.report(META_PAGE, `leads to large value ${id}, which lacks ${missing} bytes`)
    if (missing < 0) check.report(META_PAGE, `leads to ${-missing} bytes of large value ${id} that no record has`)
  }
}
