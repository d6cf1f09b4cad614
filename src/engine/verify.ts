import { descriptorOf } from '../access/descriptor.js'
import { PieceKey, readOverflowRef } from '../access/overflow.js'
import { Batch, MAX_BATCH_RECORDS, Span } from '../access/span.js'
import type { Storage } from '../access/storage.js'
import { quote } from '../base/printable.js'
import { FileState } from '../buffer/file-table.js'
import { openKind } from '../kinds/index.js'
import { Topic } from '../memory/control-layout.js'
import { perform, type Steps } from '../memory/wait.js'
import { META_PAGE, TreeId } from '../tree/meta-layout.js'
import { FileCheck } from '../tree/verify-file.js'
import type { Visibility } from '../txn/visibility.js'

/** Checks every file. Writers go on, except that one which must split a page waits for its file's turn to end. */
export function* verifyEnvironment(storage: Storage): Steps<string[]> {
  const { files } = storage.pool
  const problems = []
  for (const fileId of files.ids()) {
    if (!files.isLive(fileId)) continue
    const name = descriptorOf(files, fileId)?.name
    const label = name === undefined ? 'the catalog' : quote(name)
    for (const problem of yield* verifyFile(storage, fileId)) problems.push(`${label}: ${problem}`)
  }
  return problems
}

export function* verifyFile(storage: Storage, fileId: number): Steps<string[]> {
  const { forest, pool, thread, transactions } = storage
  const check = new FileCheck(forest, fileId)
  // The check starts by latching the meta page, which waits out an action that has not seen this.
  pool.files.setState(fileId, FileState.Frozen)
  try {
    yield* check.run()
  } finally {
    if (pool.files.stateOf(fileId) === FileState.Frozen) pool.files.setState(fileId, FileState.Live)
    thread.broadcast(Topic.Pages)
  }
  if (check.problems.length > 0) return check.problems
  const visibility = transactions.takeSnapshot()
  try {
    yield* checkLargeValues(storage, fileId, visibility, check)
    const descriptor = descriptorOf(pool.files, fileId)
    if (descriptor && check.problems.length === 0) {
      const problem = yield* openKind(storage, descriptor).check({ txn: undefined, visibility, forUpdate: false })
      if (problem) check.report(META_PAGE, `leads to ${problem}`)
    }
  } finally {
    transactions.snapshots.release(visibility.snapshot!)
  }
  return check.problems
}

/** Each large value has pieces that add up to its length, and each piece has a value. */
function* checkLargeValues(storage: Storage, fileId: number, visibility: Visibility, check: FileCheck): Steps<void> {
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
