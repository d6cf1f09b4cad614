import type { Visibility } from '../../regions/txn/visibility.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { META_PAGE, TreeId } from '../btree/meta-layout.js'
import type { FileCheck } from '../btree/verify-file.js'
import { MarkKey, PieceKey, readOverflowRef } from './overflow-layout.js'
import { Batch, MAX_BATCH_RECORDS, Span } from './span.js'
import type { StorageAccess } from './storage-access.js'

/**
 * For `verify`: each large value has pieces that add up to its length, and each piece has a value or a discard mark.
 */
export function* checkLargeValues(
  storage: StorageAccess,
  fileId: number,
  visibility: Visibility,
  check: FileCheck,
): Steps<void> {
  if ((yield* perform(() => storage.forest.tree(fileId, TreeId.Overflow).root)) === 0) return
  const missingBytes = new Map<number, number>()
  const add = (id: number, bytes: number): unknown => missingBytes.set(id, (missingBytes.get(id) ?? 0) + bytes)
  // The marks come first, and a purge removes each after its pieces. So a piece that is seen has had its mark seen.
  const marked = new Set<number>()
  const batch = new Batch()
  const { offsets, bytes } = batch
  const reading = { txn: undefined, visibility, forUpdate: false }
  for (let id = 0; id < TreeId.Count; id++) {
    const tree = storage.forest.tree(fileId, id)
    for (const span = new Span(undefined, undefined, false); !span.isDone; yield) {
      yield* perform(() => storage.scanner.scan(tree, reading, span, batch, MAX_BATCH_RECORDS, undefined))
      if (batch.isOverflow) {
        const ref = readOverflowRef(bytes.view, offsets[1])
        add(ref.id, ref.length)
      }
      for (let index = 0; id === TreeId.Overflow && index < batch.count; index++) {
        const [key, value, end] = offsets.slice(2 * index, 2 * index + 3)
        const valueId = bytes.view.getFloat64(key + PieceKey.Id)
        if (value - key === MarkKey.Size) marked.add(bytes.view.getFloat64(key + MarkKey.Id))
        else if (!marked.has(valueId)) add(valueId, value - end)
      }
    }
  }
  storage.transactions.snapshots.check(visibility.snapshot!)
  for (const [id, missing] of missingBytes) {
    if (missing === 0) continue
    if (marked.has(id)) check.report(META_PAGE, `leads to large value ${id}, which is marked to be freed`)
    else if (missing > 0) check.report(META_PAGE, `leads to large value ${id}, which lacks ${missing} bytes`)
    else check.report(META_PAGE, `leads to ${-missing} bytes of large value ${id} that no record has`)
  }
}
