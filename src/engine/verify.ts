import { checkIndex } from '../storage/indexes/check-index.js'
import { descriptorOf, databaseNameOf, type IndexDescriptor } from '../storage/records/descriptor.js'
import { checkLargeValues } from '../storage/records/overflow-check.js'
import type { StorageAccess } from '../storage/records/storage-access.js'
import { codeOf } from '../common/errors.js'
import { quote } from '../common/printable.js'
import { FileState } from '../regions/buffer/file-table.js'
import { checkRecords } from '../storage/methods/check.js'
import { openMethod } from '../storage/open-method.js'
import { Topic } from '../runtime/memory/control-layout.js'
import { perform, type Steps } from '../runtime/memory/wait.js'
import { META_PAGE } from '../storage/btree/meta-layout.js'
import { FileCheck } from '../storage/btree/verify-file.js'
import { feedProblems } from './feed/feed-check.js'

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
  // The check starts by latching the meta page. That waits for any action which began before the file was frozen.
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
      const problem = descriptor.index
        ? yield* checkIndex(storage, descriptor as IndexDescriptor, reading)
        : yield* checkRecords(openMethod(storage, descriptor), reading)
      if (problem) check.report(META_PAGE, `leads to ${problem}`)
    }
    for (const problem of yield* perform(() => feedProblems(storage, fileId))) check.report(META_PAGE, problem)
  } finally {
    transactions.snapshots.release(visibility.snapshot!)
  }
  return check.problems
}
